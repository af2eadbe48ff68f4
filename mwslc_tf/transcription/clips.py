"""Join a speaker's segments into clips that suit a recogniser: whole phrases, and never more than 30 s."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.transcription.tracks import SpeakerTrack

LONGEST_CLIP_S = 30.0  # This is Whisper's window.
_LONGEST_PAUSE_S = 1.0  # Fragments are recognised badly, so shorter pauses stay inside a clip.
_MARGIN_S = 0.25  # It keeps faint first and last sounds.
_SHORTEST_PART_S = 10.0
_QUIET_SAMPLES = int(0.3 * SAMPLE_RATE)


@dataclass(frozen=True, eq=False)
class SpeechClip:
    """Speech from `start_s` to `end_s` of a track, to be read with its margins from `first_s` to `last_s`."""

    track: SpeakerTrack
    start_s: float
    end_s: float
    first_s: float
    last_s: float

    def audio(self) -> np.ndarray:
        """Return the clip as float32 (samples,) at 16 kHz."""
        return self.track.audio(self.first_s, self.last_s)[: int(LONGEST_CLIP_S * SAMPLE_RATE)]


def clips_of(track: SpeakerTrack) -> Iterator[SpeechClip]:
    """Yield clips that cover the track's segments and do not overlap. A long turn is cut where it is quietest."""
    for start_s, end_s in _joined(track.segments):
        first_s, last_s = max(start_s - _MARGIN_S, 0.0), end_s + _MARGIN_S
        while last_s - first_s > LONGEST_CLIP_S:
            latest_s = min(first_s + LONGEST_CLIP_S, last_s - _SHORTEST_PART_S)
            cut_s = _quietest_time(track, first_s + _SHORTEST_PART_S, latest_s)
            yield SpeechClip(track, start_s, cut_s, first_s, cut_s)
            start_s = first_s = cut_s
        yield SpeechClip(track, start_s, end_s, first_s, last_s)


def _joined(segments: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """Return segments, which are in the order of their starts, with the short pauses between them bridged."""
    spans: list[tuple[float, float]] = []
    for start_s, end_s in segments:
        if spans and start_s - spans[-1][1] < _LONGEST_PAUSE_S:
            spans[-1] = spans[-1][0], max(end_s, spans[-1][1])
        else:
            spans.append((start_s, end_s))
    return spans


def _quietest_time(track: SpeakerTrack, earliest_s: float, latest_s: float) -> float:
    """Return the middle of the last of the quietest stretches between these times."""
    energy = np.cumsum(np.square(track.audio(earliest_s, latest_s), dtype=float))
    in_stretch = energy[_QUIET_SAMPLES:] - energy[:-_QUIET_SAMPLES]
    start = np.flatnonzero(in_stretch == in_stretch.min())[-1]
    return round(earliest_s + float(start + _QUIET_SAMPLES / 2) / SAMPLE_RATE, 3)
