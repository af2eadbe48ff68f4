"""Write the room tone and the mixdown beside a recording's tracks."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from mwslc_tf.backend.editing.mixdown import levelled_mix
from mwslc_tf.inputs.audio_file import AudioFile
from mwslc_tf.inputs.sources import origin_of
from mwslc_tf.outputs.folder import MIXDOWN, ROOM_TONE, stem_name
from mwslc_tf.outputs.wav import WavWriter
from mwslc_tf.pipeline.files.editing import room_tone_of
from mwslc_tf.pipeline.files.located import Located

_BLOCK_SAMPLES = 2**16


def write_room_tone(folder: Path, recording: Located) -> Path:
    """Write the room tone as a float WAV file, and return its path."""
    return _write(folder / stem_name(ROOM_TONE), recording, room_tone_of(recording))


def write_mixdown(folder: Path, recording: Located, tracks: Sequence[Path]) -> Path:
    """Write the levelled mix of these track files as a float WAV file, and return its path."""

    def read() -> Iterator[np.ndarray]:
        return map(np.hstack, zip(*(AudioFile(track).blocks(_BLOCK_SAMPLES) for track in tracks), strict=True))

    segments = [speaker.segments for speaker in recording.locations]
    blocks = levelled_mix(read, recording.signals.source.sample_rate, segments)
    return _write(folder / stem_name(MIXDOWN), recording, blocks)


def _write(path: Path, recording: Located, blocks: Iterable[np.ndarray]) -> Path:
    source = recording.signals.source
    with WavWriter(path, source.sample_rate, 0, origin_of(source)) as writer:
        for block in blocks:
            writer.write(block)
    return path
