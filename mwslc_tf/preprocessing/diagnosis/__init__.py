"""Find the faults of a recording setup, by comparing a recording with the array that is said to have made it.

Start at `diagnose.py`. A fault is reported only if its evidence is clear, because a false alarm costs more than a miss.
The tests are this project's own. Each gives a score, and `preprocessing/thresholds.py` has what it must exceed.
"""
