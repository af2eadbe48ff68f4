"""Labelled data sets and their scores."""
