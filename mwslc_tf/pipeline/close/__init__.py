"""Separate people who each have their own microphone, in files and in streams.

A file is recognised and surveyed by `signals`. `turns` finds who speaks when, and `recording` makes the tracks of the
people that it is given. `stream` does all of that causally.
"""
