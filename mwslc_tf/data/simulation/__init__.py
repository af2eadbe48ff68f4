"""Simulated arrays and rooms."""
