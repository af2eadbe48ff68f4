"""From likelihoods and masks to speakers and tracks, in NumPy."""
