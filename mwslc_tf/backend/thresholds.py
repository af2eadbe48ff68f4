"""What it takes to count as a speaker."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    """Stored with a model's weights. The defaults serve a run that has not been calibrated yet."""

    peak: float = 0.03  # the paper's threshold on a frame's likelihood
    support_s: float = 0.03  # see `Cluster.support_s`
    share: float = 0.05  # of the strongest cluster's support
