"""Separate people who each have their own microphone, by levels alone. The method is this project's own.

`levels` measures the channels, and `recognition` tells such microphones from an array. `people` finds the microphones
that are in use and how much each bleeds into the others. `masks` removes that bleed, and says who is active.
"""
