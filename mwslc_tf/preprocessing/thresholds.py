"""The score above which each fault is reported. `tools/fit_fault_tests.py` fits them all, and prints these lines.

A test that changes the audio is fitted to pass on 1 in 5,000 fault-free recordings, and one that only warns on 1 in
500. "body" only leaves a note, and passes on 1 in 100. Each test's docstring defines its score.

Such rare rates are extrapolated, so a fit on other voices can move a threshold by half. "short offset" has the higher
value of a fit on 2,880 recordings, and the others come from 960.
"""

THRESHOLDS = {
    "crackle": 1.27,
    "inverted": 0.58,
    "long offset": 0.66,
    "short offset": 3.10,
    "blind offset": 2.22,
    "unalignable": 0.20,
    "dropout": 3.82,
    "foreign": 2.58,
    "order": 0.32,
    "scale": 2.23,
    "misfit": 1.95,
    "body": 1.43,
}
