"""The results that `Separator` and `Stream` return. docs/api.md describes every field."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np

RESULT_FILE = "result.json"  # A folder that has this file holds results.


@dataclass(frozen=True, eq=False)
class Location:
    """Where and when someone speaks.

    Azimuths run counter-clockwise from +x, in [0, 360). The elevation is above the xy plane: a planar array cannot
    measure its sign, and a line gives None. `segments` holds (start, end) in seconds, and `segment_azimuths_deg` one
    azimuth for each, which matters if the speaker moves. `segment_confidences` has the probability that the speaker
    really speaks in each. `path` has rows of time in seconds, azimuth and elevation (0 for a line) while the speaker is
    active; interpolate between them.

    With close microphones, `channel` is that of the speaker's own. The azimuth is then NaN, and there is no path.
    """

    azimuth_deg: float
    segments: list[tuple[float, float]]
    _: KW_ONLY
    name: str | None = None  # This is the speaker's label, if their turns were given.
    segment_azimuths_deg: list[float] = field(default_factory=list)
    segment_confidences: list[float] = field(default_factory=list)
    elevation_deg: float | None = None
    path: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)), repr=False)
    channel: int | None = None


@dataclass(frozen=True, eq=False)
class LeftOut(Location):
    """A sound that is in no track. If too few microphones work to locate it, its azimuth is NaN and its path empty."""

    reason: str  # docs/usage.md lists the reasons.


@dataclass(frozen=True, eq=False)
class Speaker(Location):
    """A location with its track, float32 (samples,), with the timing and level of the first or its own microphone."""

    audio: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rig:
    """The array that was used for a result, whether given or estimated, and how well the recording fits it.

    `positions` is (microphones, 3) in metres, and `channels` has each microphone's zero-based channel. `playback` lists
    the channels whose echo is cancelled. If the array `is_estimated`, angles are relative to the first microphones and
    can be mirrored. If it `is_close`, each person has a microphone, and the positions are NaN.

    `delay_error_m` is the misfit of the talkers' TDOAs, as range differences, or None where any TDOAs would fit.
    `distance_error_m` is the misfit of the microphones' distances to those that the reverberation's coherence implies,
    or None in a room with too little reverberation. `faults` repeats the warnings about the array, and `notes` comments
    on an estimated array or on given directions.
    """

    positions: np.ndarray
    channels: list[int]
    playback: list[int] = field(default_factory=list)
    is_estimated: bool = False
    is_close: bool = False
    delay_error_m: float | None = None
    distance_error_m: float | None = None
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Separation:
    """A recording's speakers, by rising azimuth or as given. Their tracks have the recording's rate and length.

    So have `room_tone` and `mixdown`, which are float32 (samples,) if they were asked for. A mixdown needs a speaker.
    """

    speakers: list[Speaker]
    sample_rate: int
    left_out: list[LeftOut] = field(default_factory=list)
    rig: Rig | None = None
    room_tone: np.ndarray | None = field(default=None, repr=False)
    mixdown: np.ndarray | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Analysis:
    """The network's outputs for a recording, at 16 kHz, with 257 bins and frames that are 16 ms apart.

    `spectrum` is the complex64 STFT (frames, bins, microphones) of the microphones of `rig`, at the recording's level.
    `likelihood` is the spatial likelihood (frames, directions), from 0 to 1, at `azimuths_deg` (directions,), which are
    one degree apart and in [0, 360).

    Both masks are (frames, bins, speakers), in the order of `locations`. `masks` is each speaker's share of the power
    of all direct paths. `direct_masks` is the share of the speaker's direct path in the whole bin, reverberation
    included.
    """

    spectrum: np.ndarray = field(repr=False)
    likelihood: np.ndarray = field(repr=False)
    azimuths_deg: np.ndarray = field(repr=False)
    masks: np.ndarray = field(repr=False)
    direct_masks: np.ndarray = field(repr=False)
    locations: list[Location]
    rig: Rig | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class StreamSpeaker:
    """A speaker during one block of a stream.

    Ids count from 1, in the order of appearance. `audio` is float32 (samples,), and zero while the speaker is silent.
    Once their voice shows them to be an earlier speaker, `same_as` is the id under which they continue. While they are
    `active`, `confidence` is the probability that they really speak, and otherwise it is 0. With close microphones,
    `channel` is that of their own, and the azimuth is NaN.
    """

    id: int
    azimuth_deg: float
    active: bool
    audio: np.ndarray = field(repr=False)
    same_as: int | None = None
    confidence: float = 0.0
    channel: int | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Utterance:
    """What the stream's speaker `id` said between two pauses, as float32 `audio` (samples,) at the stream's rate.

    Its times count from the stream's start, and include a short margin. With close microphones, `channel` is that of
    the speaker's own, and the azimuth is NaN.
    """

    id: int
    start_s: float
    end_s: float
    azimuth_deg: float
    audio: np.ndarray = field(repr=False)
    channel: int | None = None


@dataclass(frozen=True, eq=False)
class StreamBlock:
    """The output for the input's samples from `start` on, with every speaker found so far.

    `utterances` has those that were finished with this block, if the stream was asked for them.
    """

    start: int
    samples: int
    speakers: list[StreamSpeaker]
    utterances: list[Utterance] = field(default_factory=list, kw_only=True)
