"""Make the tracks of close microphones, block by block."""

from collections.abc import Iterator

import numpy as np

from mwslc_tf.backend.close.levels import NativeIstft
from mwslc_tf.core.stft import FRAME_RATE, FREQUENCIES
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.close.signals import CloseSignals
from mwslc_tf.pipeline.close.turns import Turns
from mwslc_tf.pipeline.overview import Overview
from mwslc_tf.pipeline.progress import progress_bar


class CloseRecording:
    """Is the `Located` recording of close microphones, for any `turns` whose speakers name their channels."""

    def __init__(self, signals: CloseSignals, turns: Turns, progress: bool = False) -> None:
        self.signals, self.overview, self._progress = signals, Overview(signals.seconds), progress
        self.locations, self.left_out, self._people = turns.speakers, turns.left_out, turns.channels_with_people

    @property
    def why_no_speakers(self) -> str | None:
        """Return why no speaker was found, or None if there is a speaker or the recording is digital silence."""
        return None if self.locations or not self.signals.scale else "no microphone has speech of its own"

    def tracks(self, beamformer: BeamformerSettings) -> Iterator[np.ndarray]:
        """Yield the tracks as float32 blocks (samples, speakers). Without the post-filter, they keep their noise."""
        signals = self.signals
        stft, istft, first, remaining = signals.new_stft(), NativeIstft(), 0, signals.samples
        shown_bins = np.minimum(np.searchsorted(stft.frequencies, FREQUENCIES), stft.hop)
        with progress_bar("separating", signals.samples, self._progress) as bar:
            for spectrum, masks, _ in signals.masked(self._people, beamformer.post_filter):
                times_s = (first + np.arange(len(spectrum))) / stft.frame_rate
                shown = self._routed(masks[:, shown_bins], times_s).repeat(2, axis=0)  # Its frames are half as long.
                self.overview.add_masks(round(first / stft.frame_rate * FRAME_RATE), shown)
                audio = istft.push(self._routed(spectrum, times_s))[:remaining]
                first, remaining = first + len(spectrum), remaining - len(audio)
                yield audio * np.float32(signals.scale)
                bar.update(len(audio))

    def _routed(self, values: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        """Return each speaker's values (frames, bins, speakers), given the channels' in the frames at these times."""
        return values[..., self._people[: len(self.locations)]]
