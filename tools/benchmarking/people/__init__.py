"""Simulated scenes of people who move, take turns and stand anywhere, and their scores.

`scenes` and `scores` import nothing from mwslc_tf, so that any version of it can be scored on rendered scenes.
"""
