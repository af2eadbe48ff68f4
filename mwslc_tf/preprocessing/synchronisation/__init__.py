"""Bring the channels of separate recorders onto one clock, before anything else looks at them.

`recorders` decides which channels share a clock. `fingerprints` finds an offset to about 10 ms, `drift` and `offset`
refine it, and `resampled` applies the resulting `Clock`.
"""
