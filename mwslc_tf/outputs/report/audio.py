"""Compress the recording and its tracks for the report, as short MP3 clips that leave out silence.

The page decodes only the clips near its position, and mixes them on one clock. So the tracks cannot drift apart, and
neither the writer nor the browser ever holds a whole track. Every browser decodes MP3. Opus would sound better at these
bit rates, but takes five times as long to encode.
"""

import io
import math
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from mwslc_tf.core.errors import MachineError
from mwslc_tf.core.resampling import resample
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.core.threads import map_in_threads
from mwslc_tf.inputs.audio_file import AudioFile
from mwslc_tf.inputs.formats.sndfile import SequentialSoundFile

Span = tuple[float, float]  # It has a start and an end in seconds.

# Each clip has this much audio on either side. It covers the fade into the next clip, and also the delay of about 0.1 s
# in a decoder that ignores the encoder's header. Such a decoder plays all clips equally late, so they still join.
MARGIN_S = 0.12
_LONGEST_CLIP_S = 20.0
_CLIPS_AT_ONCE = 32
_SHORTEST_GAP_S = 1.0  # A shorter silence costs less than the margins of another clip.
_SEGMENT_PADDING_S = 0.3
_FRAME_S = 0.02
_MOST_COLUMNS = 30_000
_BUDGET_KBIT = 120_000  # In Base64 this is 20 MB, which leaves room for the pictures in an email of 25 MB.
_LOWEST_KBPS, _HIGHEST_KBPS = 16, 48
_LOUD_LEVEL = 0.7
_LOUD_QUANTILE = 0.99  # Louder seconds may clip, so that one knock on the table does not make an hour too quiet.
_SILENCE = 1e-3  # This is 57 dB below the loud level.


class Clip(NamedTuple):
    """The MP3 `data` of a part of a track, with `MARGIN_S` more on either side. Track 0 is the recording."""

    track: int
    start_s: float
    end_s: float
    data: bytes


def check_encoder() -> None:
    """Raise a MachineError unless libsndfile can write MP3, as the one in soundfile's wheels can."""
    if not soundfile.check_format("MP3"):
        raise MachineError(
            f"the report's audio needs MP3, which this libsndfile {soundfile.__libsndfile_version__} lacks; "
            "install soundfile's wheel with pip, or leave out --report"
        )


class ReportAudio:
    """The recording and its tracks, with one gain, and at the highest bit rate at which the page can be sent.

    Tracks that are seldom silent can exceed the budget even at the lowest rate. Then `has_only_segments` is true, and
    only the speakers' segments are kept.
    """

    def __init__(self, recording: Path, tracks: Sequence[Path], segments: Sequence[Sequence[Span]]) -> None:
        """Measure these mono files from `WavWriter`. `segments` has a list for each of the `tracks`."""
        self._files = [AudioFile(path) for path in (recording, *tracks)]
        self._rate = self._files[0].sample_rate
        self._hop = round(_FRAME_S * self._rate)
        self._peaks = [self._frame_peaks(file) for file in self._files]
        loud = max(np.quantile(_pooled(peaks, round(1 / _FRAME_S)), _LOUD_QUANTILE) for peaks in self._peaks)
        self._gain = _LOUD_LEVEL / (float(loud) or max(float(peaks.max()) for peaks in self._peaks) or 1.0)
        self._spans = [self._spans_of(peaks > _SILENCE / self._gain) for peaks in self._peaks]
        self.has_only_segments = self._affordable_kbps() < _LOWEST_KBPS
        if self.has_only_segments:
            self._spans[1:] = [self._spans_of(self._frames_in(spans)) for spans in segments]
        self.kbps = float(np.clip(self._affordable_kbps(), _LOWEST_KBPS, _HIGHEST_KBPS))
        self._column_frames = math.ceil(len(self._peaks[0]) / _MOST_COLUMNS)
        self.column_s = self._column_frames * self._hop / self._rate

    def waveform(self, track: int) -> bytes:
        """Return a byte for each `column_s`, with the square root of the track's peak, so that quiet speech shows."""
        peaks = _pooled(self._peaks[track], self._column_frames).astype(float) * self._gain / _LOUD_LEVEL
        return np.rint(255 * np.sqrt(np.minimum(peaks, 1))).astype(np.uint8).tobytes()

    def clips(self) -> Iterator[Clip]:
        """Yield each track's clips in turn. A few at a time are encoded, in threads."""
        excerpts = self._excerpts()
        while batch := list(islice(excerpts, _CLIPS_AT_ONCE)):
            yield from map_in_threads(lambda excerpt: self._clip(*excerpt), batch)

    def _excerpts(self) -> Iterator[tuple[int, int, int]]:
        """Yield each clip's track, and its start and end in samples."""
        for track, spans in enumerate(self._spans):
            for start, end in spans:
                count = math.ceil((end - start) / (_LONGEST_CLIP_S * self._rate))
                cuts = np.linspace(start, end, count + 1).astype(int).tolist()
                yield from ((track, first, last) for first, last in pairwise(cuts))

    def _clip(self, track: int, start: int, end: int) -> Clip:
        margin = round(MARGIN_S * self._rate)
        samples = np.clip(_read(self._files[track], start - margin, end + margin) * self._gain, -1, 1)
        data = _mp3(resample(samples.astype(np.float32), self._rate, SAMPLE_RATE), self.kbps)
        return Clip(track, start / self._rate, end / self._rate, data)

    def _frame_peaks(self, file: AudioFile) -> np.ndarray:
        return np.concatenate([_pooled(np.abs(block[:, 0]), self._hop) for block in file.blocks(256 * self._hop)])

    def _frames_in(self, segments: Sequence[Span]) -> np.ndarray:
        """Return which frames (frames,) lie in or near the segments."""
        is_inside, frame_rate = np.zeros(len(self._peaks[0]), bool), self._rate / self._hop
        for start_s, end_s in segments:
            first = max(0, round((start_s - _SEGMENT_PADDING_S) * frame_rate))
            is_inside[first : round((end_s + _SEGMENT_PADDING_S) * frame_rate)] = True
        return is_inside

    def _spans_of(self, is_kept: np.ndarray) -> np.ndarray:
        """Return the starts and ends (spans, 2) in samples of the kept frames, joined across short gaps."""
        edges = np.flatnonzero(np.diff(is_kept, prepend=False, append=False))
        short_gaps = 1 + 2 * np.flatnonzero(edges[2::2] - edges[1:-1:2] < _SHORTEST_GAP_S / _FRAME_S)
        frames = np.delete(edges, np.r_[short_gaps, short_gaps + 1]).reshape(-1, 2)
        return np.maximum(frames - [1, 0], 0) * self._hop  # The page fades in during the added frame.

    def _affordable_kbps(self) -> float:
        lengths_s = np.diff(np.concatenate(self._spans)) / self._rate
        margins_s = 2 * MARGIN_S * np.ceil(lengths_s / _LONGEST_CLIP_S)
        return _BUDGET_KBIT / max(1.0, float(np.sum(lengths_s + margins_s)))


def _pooled(values: np.ndarray, count: int) -> np.ndarray:
    """Return the maximum of each `count` values, and of the rest."""
    return np.maximum.reduceat(values, np.arange(0, len(values), count))


def _read(file: AudioFile, start: int, end: int) -> np.ndarray:
    """Return these samples of a file that ends with its float samples, with zeros before and after the file."""
    assert file.samples is not None
    first = max(start, 0)
    offset = file.path.stat().st_size - 4 * (file.samples - first)
    samples = np.fromfile(file.path, "<f4", end - first, offset=offset).astype(float)
    return np.pad(samples, (first - start, end - first - len(samples)))


def _mp3(samples: np.ndarray, kbps: float) -> bytes:
    """Return the samples (samples,) at 16 kHz as an MP3 file with that average bit rate."""
    level = (160 - kbps) / (160 - 8)  # At this sample rate, libsndfile's levels from 0 to 1 mean 160 to 8 kbit/s.
    file = io.BytesIO()
    settings = {"format": "MP3", "samplerate": SAMPLE_RATE, "channels": 1, "bitrate_mode": "AVERAGE"}
    with SequentialSoundFile(file, None, mode="w", compression_level=level, **settings) as sound:
        sound.write(samples)
    return file.getvalue()
