"""Give an editor a recording's room tone, and tracks that keep some of the room."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np

from mwslc_tf.backend.editing.room_tone import PERIOD_S, measure_room_tone, synthesise_room_tone
from mwslc_tf.core.errors import InputError
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.close.signals import CloseSignals
from mwslc_tf.pipeline.files.frames import FrameReader, spans
from mwslc_tf.pipeline.files.located import Located

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class EditingRequest:
    """Says which stems to make beside the tracks, and by how much a track can lower any sound at most."""

    room_tone: bool = False
    mixdown: bool = False
    max_attenuation_db: float | None = None

    def __post_init__(self) -> None:
        limit = self.max_attenuation_db
        if limit is not None and not (isinstance(limit, Real) and 0 <= float(limit) < np.inf):
            raise InputError(f"the maximum attenuation cannot be {limit!r}; give 0 dB or more, such as 20")


def tracks_of(recording: Located, beamformer: BeamformerSettings, limit_db: float | None) -> Iterator[np.ndarray]:
    """Yield the tracks as float32 blocks (samples, speakers), with their attenuation limited if `limit_db` is given.

    With the gain g of the limit, a track y becomes (1 - g) y + g x, where x is the microphone that y refers to. What
    the two share keeps its level, and all else is that many dB down.
    """
    if not recording.locations:
        return
    if limit_db is None:
        yield from recording.tracks(beamformer)
        return
    microphones, start, gain = FrameReader(_microphones(recording)), 0, np.float32(10 ** (-limit_db / 20))
    for block in recording.tracks(beamformer):
        yield ((1 - gain) * block + gain * microphones.read(start, start + len(block))).astype(np.float32)
        start += len(block)


def room_tone_of(recording: Located) -> Iterator[np.ndarray]:
    """Read the recording once more, and return its room tone as float32 blocks (samples,)."""
    samples, sample_rate = recording.signals.samples, recording.signals.source.sample_rate
    speech = [segment for sound in (*recording.locations, *recording.left_out) for segment in sound.segments]
    reader, length = FrameReader(_microphones(recording)), round(PERIOD_S * sample_rate)
    periods = (reader.read(*span) for span in spans(samples, length, length // 2))
    spectra = measure_room_tone(periods, sample_rate, speech)
    if spectra and not spectra[0].pause_frames:
        _logger.warning("the speech has no pause of about a second, so the room tone can be too loud; check it by ear")
    return synthesise_room_tone(spectra, sample_rate, samples)


def _microphones(recording: Located) -> Iterator[np.ndarray]:
    """Yield blocks (samples, microphones) of each speaker's close microphone, or of an array's first sound one."""
    signals = recording.signals
    if isinstance(signals, CloseSignals):
        columns = [speaker.channel or 0 for speaker in recording.locations] or signals.rig.channels
    else:
        drops_out = np.isin(signals.channels, [dropout.channel for dropout in signals.dropouts])
        columns = [int(np.argmin(drops_out + 2 * signals.is_dead))]
    return (block[:, columns] for block in signals.blocks())
