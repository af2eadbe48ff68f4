"""What it takes to count as a speaker, and as speech."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    """Stored with a model's weights. The defaults serve a run that has not been calibrated yet."""

    peak: float = 0.07  # on the likelihood, as in the paper
    support_s: float = 0.08  # a source's summed peak heights, in its best four seconds
    share: float = 0.05  # of the strongest speaker's support
    activity: float = 0.15  # the likelihood above which a found speaker is speaking
    frame_peak: float | None = None  # the best `peak` for single frames, which only their scores use
    speech: float = 0.0  # the share of a source's sound that must pass the voice check; 0 skips the check
