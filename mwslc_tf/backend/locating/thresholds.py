"""Define the thresholds that decide who is a speaker and when they speak."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Thresholds:
    """Holds a model's detection thresholds, which are stored with its weights under these names.

    The defaults serve a run that has not been calibrated yet. The first three serve the paper's search, for which
    `PeakCluster` defines support. If a network has no activity output, `peak` and `activity` also scale its stand-in.
    """

    peak: float = 0.07  # A peak's likelihood must exceed this, as in the paper's peak search.
    support_s: float = 0.08  # A speaker needs this much support.
    share: float = 0.05  # A speaker also needs this share of the strongest speaker's support.
    activity: float = 0.15  # A known speaker is speaking while their likelihood exceeds this.
    frame_peak: float | None = None  # This replaces `peak` in frame-level scores, and nowhere else.
    speech: float = 0.0  # With 0, the speech detector is off, and every sound counts as speech.
    # This is `DiariserScores.to_json`, if the scores were refitted for this network. Otherwise the package's are used.
    diariser: dict[str, Any] | None = field(default=None, hash=False, repr=False)
