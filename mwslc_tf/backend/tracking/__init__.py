"""Speakers over time."""
