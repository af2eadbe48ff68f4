"""List the sound that is in no track, and warn of it with the option that would keep it."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, compress

import numpy as np

from mwslc_tf.backend.diarisation import clustering
from mwslc_tf.backend.diarisation.clustering import SourceCluster
from mwslc_tf.backend.tracking.paths import SAME_PLACE_DEG
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment, lines_of
from mwslc_tf.core.geometry import angles_of, unit_vectors
from mwslc_tf.core.results import LeftOut, Location
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.core.stft import FRAME_RATE
from mwslc_tf.pipeline.files.working_microphones import Period
from mwslc_tf.pipeline.given_turns import NO_TURN
from mwslc_tf.pipeline.request import MAX_SPEAKERS, SpeakerRequest
from mwslc_tf.preprocessing.diagnosis.faults import channels_that
from mwslc_tf.preprocessing.signals import MicrophoneSignals

# Results store the spelling of these reasons, and of those in `clustering`.
OTHER_DIRECTION, NO_DIRECTION = "not in a given direction", "too few working microphones"
_CAUSES = {  # These are in the order in which a rising --speakers takes them in.
    clustering.BEYOND_COUNT: "--speakers is {count}",
    clustering.NOT_SPEECH: "it does not seem to be speech",
    clustering.TOO_FAINT: "it is too faint",
    clustering.LIKELY_REFLECTION: "it is likely a reflection",
    OTHER_DIRECTION: "no --direction is near it",
    NO_TURN: "it is in no turn",
}
_MOST_NAMED = 3
_LEAST_LISTED_S = 0.5  # Less of a source that is otherwise in a track is not worth a warning.
_logger = logging.getLogger(__name__)


def by_azimuths(
    sphere: Sphere, speakers: Sequence[SourceCluster], others: Sequence[SourceCluster], azimuths_deg: np.ndarray
) -> tuple[list[list[TrackletSegment]], list[SourceCluster]]:
    """Return the sources' tracklet segments at each given azimuth, and what is left of each source elsewhere.

    The sources are those that a search without directions finds. A segment goes to the nearest azimuth within
    `SAME_PLACE_DEG`, so someone who walks or changes seats can be in a track for some of the time, and listed for the
    rest.
    """
    given: list[list[TrackletSegment]] = [[] for _ in azimuths_deg]
    rest = []
    for source in (*(replace(speaker, reason=OTHER_DIRECTION) for speaker in speakers), *others):
        azimuth_deg = angles_of(sphere.directions_of_points(lines_of(source.segments).point))[0]
        gaps_deg, away = _gaps_deg(sphere, azimuth_deg, azimuths_deg), list[TrackletSegment]()
        for segment, own_deg in zip(source.segments, gaps_deg, strict=True):
            (away if own_deg.min() > SAME_PLACE_DEG else given[own_deg.argmin()]).append(segment)
        if len(away) == len(source.segments) or sum(segment.active_s for segment in away) >= _LEAST_LISTED_S:
            rest.append(replace(source, segments=away))
    return [sorted(segments, key=lambda segment: segment.first_step) for segments in given], rest


def without_direction(periods: Sequence[Period], seconds: float) -> list[LeftOut]:
    """Return one entry for all the periods with too few working microphones to find a direction, if there are any."""
    times_s = [
        (round(period.start / FRAME_RATE, 3), min(round(period.stop / FRAME_RATE, 3), seconds))
        for period in periods
        if period.array is None
    ]
    return [LeftOut(np.nan, times_s, NO_DIRECTION)] if times_s else []


def unresolved_directions(sphere: Sphere, request: SpeakerRequest) -> list[str]:
    """Return a sentence for each two given azimuths that are too near for this array to separate."""
    if (azimuths_deg := request.azimuths_deg) is None:
        return []
    gaps_deg = _gaps_deg(sphere, azimuths_deg, azimuths_deg)
    return [
        f"this array cannot tell the directions {azimuths_deg[first]:g} and {azimuths_deg[second]:g} apart, so "
        f"speakers {first + 1} and {second + 1} share their sound; give one --direction for both"
        for first, second in combinations(range(len(azimuths_deg)), 2)
        if gaps_deg[first, second] < SAME_PLACE_DEG
    ]


def warn_of_left_out(left_out: Sequence[LeftOut], speakers: int, request: SpeakerRequest) -> None:
    """Log one warning for each reason for which sound from a direction has no track."""
    needed = speakers
    for reason, cause in _CAUSES.items():
        if not (sounds := [sound for sound in left_out if sound.reason == reason]):
            continue
        needed += len(sounds)
        places = [_describe_place(sound) for sound in sounds[:_MOST_NAMED]]
        if len(sounds) > _MOST_NAMED:
            places.append(f"{len(sounds) - _MOST_NAMED} more places")
        if reason == NO_TURN:
            remedy = "add a turn"
        elif request.azimuths_deg is not None:
            remedy = f"add --direction {sounds[0].azimuth_deg:.0f}, or give no --direction to have speakers followed"
        elif needed <= MAX_SPEAKERS:
            remedy = f"give --speakers {needed}"
        else:
            remedy = "give a --direction for each speaker that you want"
        problem = f"the sound from {' and from '.join(places)} has no track, because {cause.format(count=speakers)}"
        _logger.warning("%s; to keep it, %s", problem, remedy)


def warn_of_too_few_microphones(periods: Sequence[Period], signals: MicrophoneSignals) -> None:
    """Log a warning for each set of working microphones that is too small to find a direction."""
    periods_of: dict[tuple[int, ...], list[Period]] = {}
    for period in periods:
        if period.array is None:
            periods_of.setdefault(tuple(compress(signals.channels, period.is_live)), []).append(period)
    for channels, affected in periods_of.items():
        _logger.warning(
            "%s for %.1f s, from %.1f s on, which is not enough to find a direction; the tracks are silent for that "
            "time and no option can fill them, so use the recording itself there",
            f"only {channels_that(channels, 'works', 'work')}" if channels else "no microphone works",
            min(sum(period.stop - period.start for period in affected) / FRAME_RATE, signals.seconds),
            affected[0].start / FRAME_RATE,
        )


def warn_of_silent_speakers(locations: Sequence[Location], request: SpeakerRequest) -> None:
    """Log a warning for each speaker who was asked for, but for whom no speech was found."""
    remedy = "lower --speakers, or leave it out" if request.azimuths_deg is None else "correct or drop that --direction"
    for number, place in enumerate(locations, 1):
        if not place.segments:
            _logger.warning("no speech was found for speaker %d at %.0f degrees; %s", number, place.azimuth_deg, remedy)


def _gaps_deg(sphere: Sphere, first_deg: np.ndarray, second_deg: np.ndarray) -> np.ndarray:
    """Return the distances (first, second) between two sets of azimuths, as the array resolves them."""
    first, second = (sphere.points(unit_vectors(azimuths_deg)) for azimuths_deg in (first_deg, second_deg))
    return sphere.gap_deg(first[:, None], second)


def _describe_place(sound: LeftOut) -> str:
    """Return the sound's azimuth and its first time, and say so if it also comes from elsewhere."""
    offsets_deg = (sound.path[:, 1] - sound.azimuth_deg + 180) % 360 - 180
    elsewhere = " (and other directions)" if np.ptp(offsets_deg) > 2 * SAME_PLACE_DEG else ""
    return f"{sound.azimuth_deg:.0f} degrees{elsewhere} at {sound.path[0, 0]:.1f} s"
