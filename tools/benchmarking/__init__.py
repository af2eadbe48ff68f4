"""Data sets, peers and scores that the benchmark scripts share."""
