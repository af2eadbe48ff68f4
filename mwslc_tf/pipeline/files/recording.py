"""Run both passes over a recording of any length, block by block, without ever holding all of its audio."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mwslc_tf.backend.diarisation.clustering import SourceCluster, choose_speakers
from mwslc_tf.backend.diarisation.features import Clusters
from mwslc_tf.backend.diarisation.score import scores_of
from mwslc_tf.backend.diarisation.speech import confident_runs, scored_runs
from mwslc_tf.backend.estimator import Estimator, LikelihoodMap, Masks
from mwslc_tf.backend.locating.activity import LEAST_ACTIVITY, PeakFinder
from mwslc_tf.backend.locating.cuts import without_cuts
from mwslc_tf.backend.locating.thresholds import Thresholds
from mwslc_tf.backend.tracking.tracklet_segments import TrackletSegment, lines_of
from mwslc_tf.core.geometry import unit_vectors, wrap_azimuth
from mwslc_tf.core.results import LeftOut, Location
from mwslc_tf.core.sphere import AZIMUTH_STEP_DEG, Sphere
from mwslc_tf.core.stft import BINS, FREQUENCIES, SAMPLE_RATE, frame_count
from mwslc_tf.inputs.turns import GivenTurn
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.files import left_out
from mwslc_tf.pipeline.files.feature_cache import FeatureCache
from mwslc_tf.pipeline.files.first_pass import CHUNK_FRAMES, FileTracker, FixedDirectionTracker
from mwslc_tf.pipeline.files.frames import FrameReader, spans
from mwslc_tf.pipeline.files.locations import location_of, within_runs
from mwslc_tf.pipeline.files.second_pass import PathWindow, SeparationWindow, TrackedSpeaker, TrebleSeparator, routed
from mwslc_tf.pipeline.files.turn_directions import TurnDirections
from mwslc_tf.pipeline.files.working_microphones import Period, WorkingMicrophones, at_first_microphone
from mwslc_tf.pipeline.overview import Overview
from mwslc_tf.pipeline.progress import progress_bar
from mwslc_tf.pipeline.request import SpeakerRequest
from mwslc_tf.pipeline.segment_analysis import SegmentAnalyser
from mwslc_tf.preprocessing.signals import MicrophoneSignals
from mwslc_tf.runtime.small_networks import SmallNetworks, pretrained_networks

_BLOCK_FRAMES = 2048  # The network takes this many frames at once in the first pass.
_WARM_UP_FRAMES = 128  # This is longer than the networks' memory, so that each block can start from a zero state.
_WINDOW_FRAMES = 512  # The statistics of this many frames make one set of beamformers.
_CONTEXT_FRAMES, _FADE_FRAMES = 32, 32  # A window has this context on each side, and a cross-fade of this length.
_MOST_KNOWN_DIRECTIONS, _KNOWN_DIRECTION_S = 200, 0.3
_logger = logging.getLogger(__name__)


class MaskedWindow(NamedTuple):
    """Holds a window of the second pass before beamforming.

    `period` has the frames that it outputs. The `spectrum` (frames, bins, microphones) and the paths' `masks` also
    cover the context, and begin at frame `first`. There are no masks if it has no path, or too few working microphones.
    """

    period: Period
    first: int
    spectrum: np.ndarray
    window: PathWindow
    masks: Masks | None


class LocatedRecording:
    """Runs the first pass when it is made, which gives the speakers' `locations` and the `left_out` sound.

    `tracks`, `masks` and `windows` each read the recording again for the second pass.
    """

    def __init__(
        self,
        signals: MicrophoneSignals,
        estimator: Estimator,
        thresholds: Thresholds,
        request: SpeakerRequest,
        progress: bool = False,
        networks: SmallNetworks = pretrained_networks,
    ) -> None:
        self.signals, self._estimator, self._progress = signals, estimator, progress
        self._scores = scores_of(thresholds)
        self.overview, self._sphere, self._request = Overview(signals.seconds), Sphere(signals.array), request
        self._frames = frame_count(-(-signals.samples * SAMPLE_RATE // signals.source.sample_rate))
        self._microphones, self._features = WorkingMicrophones(signals, self._frames), FeatureCache(self._frames)
        self._find_peaks = PeakFinder(self._sphere, thresholds, self._scores.peak.probability)
        self.tracker = FileTracker(self._sphere, SegmentAnalyser(self._sphere, thresholds, networks))
        self.locations: list[Location] = []
        self._speakers: list[TrackedSpeaker] = []
        self._window: Callable[[int, int], PathWindow] = partial(SeparationWindow, self._sphere, self._speakers)
        if request.turns is not None:
            others = self._follow_turns(request.turns)
        elif request.azimuths_deg is not None:
            others = self._follow_azimuths(request.azimuths_deg)
        else:
            others = self._find_speakers()
        self.left_out = [self._left_out(source) for source in others]
        self.left_out += left_out.without_direction(self._microphones.periods, signals.seconds)

    def warn_of_missing_sound(self) -> None:
        """Log a warning for all sound that is in no track, and for each track that holds no speech."""
        left_out.warn_of_too_few_microphones(self._microphones.periods, self.signals)
        left_out.warn_of_left_out(self.left_out, len(self.locations), self._request)
        left_out.warn_of_silent_speakers(self.locations, self._request)
        if self.why_no_speakers is not None:
            _logger.warning(
                "found no speaker: %s; if there is one, give --speakers or --direction", self.why_no_speakers
            )

    @property
    def why_no_speakers(self) -> str | None:
        """Return why no speaker was found, or None if there is a speaker or the recording is digital silence."""
        if self.locations or not self.signals.scale:
            return None
        if self.left_out:
            return "all sound with a clear direction was left out"
        return (
            "no speech comes from a clear direction, so the sound is steady noise, too short or too distant, or "
            "--array is wrong"
        )

    def tracks(self, beamformer: BeamformerSettings) -> Iterator[np.ndarray]:
        """Return the tracks as consecutive float32 blocks (samples, speakers). There must be a speaker."""
        has_treble = self.signals.source.sample_rate > SAMPLE_RATE and beamformer.keeps_treble
        treble = TrebleSeparator(self.signals, beamformer.is_post_filtered) if has_treble else None
        return self.signals.tracks(self._separated(beamformer, treble), len(self.locations), has_treble)

    def masks(self) -> Masks:
        """Return the speakers' masks over the whole recording. They are 0 where a speaker's track is silenced."""
        both = np.zeros((2, self._frames, BINS, len(self.locations)), np.float32)
        if self.locations:
            for (start, stop, *_), first, spectrum, window, masks in self.windows():
                if masks is not None:
                    gated = np.stack([masks.ratio, masks.direct]) @ window.gains(spectrum, masks)
                    both[:, start:stop] = np.minimum(gated[:, start - first : stop - first], 1)
        return Masks(*both)

    def windows(self) -> Iterator[MaskedWindow]:
        """Yield the second pass's windows with their masks. There must be a speaker."""
        reader = self._reader()
        for period in self._microphones.spans(_WINDOW_FRAMES, _WINDOW_FRAMES):
            first = max(0, period.start - _CONTEXT_FRAMES)
            spectrum = reader.read(first, period.stop + _CONTEXT_FRAMES)
            window, masks = self._window(first, len(spectrum)), None
            if window.paths and period.array is not None:
                known = unit_vectors(*window.angles_deg).reshape(-1, 3)
                spectrum = self._microphones.completed(spectrum, first, list(known))
                features = self._features.read(first, first + len(spectrum))
                masks = self._estimator.masks(without_cuts(spectrum), *window.angles_deg, features, window.is_present)
            yield MaskedWindow(period, first, spectrum, window, masks)

    def likelihoods(self) -> Iterator[tuple[int, np.ndarray, LikelihoodMap]]:
        """Yield each block's first frame, the network's input (frames, bins, microphones), and its likelihoods."""
        reader = self._reader()
        for start, stop, *_ in self._microphones.spans(_BLOCK_FRAMES, CHUNK_FRAMES):
            warm_up = min(start, _WARM_UP_FRAMES)
            spectrum = reader.read(start - warm_up, stop)
            spectrum = without_cuts(self._microphones.completed(spectrum, start - warm_up, self._known_directions()))
            maps = self._estimator.likelihoods(spectrum, keep_features=self._features.has_room)
            self._features.write(start, warm_up, maps.features)
            maps = maps.part(slice(warm_up, None))  # This also frees the features.
            yield start, spectrum[warm_up:], maps

    def _reader(self) -> FrameReader:
        """Return a reader of the spectrum. A recording that fits one block of the first pass is transformed once."""
        if self._frames > _BLOCK_FRAMES:
            return FrameReader(self.signals.spectra())
        return FrameReader(iter([self._whole_spectrum]))

    @cached_property
    def _whole_spectrum(self) -> np.ndarray:
        return self.signals.spectrum()

    def _known_directions(self) -> list[np.ndarray]:
        """Return unit vectors towards the given directions, or else towards the latest clear sound."""
        if self._request.azimuths_deg is not None:
            return list(unit_vectors(self._request.azimuths_deg))
        latest = self.tracker.tracklet_segments[-_MOST_KNOWN_DIRECTIONS:]
        return [self._sphere.directions_of_points(one.point) for one in latest if one.active_s >= _KNOWN_DIRECTION_S]

    def _track(self, fixed: FixedDirectionTracker | None = None) -> None:
        """Give the whole recording to the tracker, and to the one for given directions."""
        with progress_bar("locating", self._frames, self._progress) as bar:
            for first, spectrum, maps in self.likelihoods():
                self.overview.add_likelihood(first, maps.likelihood)
                for start, stop in spans(len(spectrum), CHUNK_FRAMES, CHUNK_FRAMES // 2):
                    chunk, chunk_maps = spectrum[start:stop], maps.part(slice(start, stop))
                    self.tracker.add(chunk, self._find_peaks(chunk, chunk_maps), maps.on_sphere is not None)
                    if fixed is not None:
                        fixed.add(chunk, chunk_maps)
                bar.update(len(spectrum))

    def _diarise(self, count: int | None) -> tuple[list[SourceCluster], list[SourceCluster]]:
        segments, seconds = self.tracker.tracklet_segments, self.signals.seconds
        return choose_speakers(Clusters(self._sphere), segments, seconds, self._scores, count)

    def _find_speakers(self) -> list[SourceCluster]:
        """Track and diarise the speakers, list them by rising azimuth, and return the sources that get no track."""
        self._track()
        if not self.signals.scale:
            return []
        speakers, others = self._diarise(self._request.count)
        while len(speakers) < (self._request.count or 0):
            speakers.append(SourceCluster([_empty_place(self._sphere, speakers)], -np.inf, None))
        located = []
        for speaker in speakers:
            runs = confident_runs(speaker.segments, speaker.log_odds, self._scores)
            location = location_of(self._sphere, speaker.segments, runs, self.signals.seconds)
            spoken = within_runs(speaker.segments, runs)
            speech_segments = location.segments or [(segment.start_s, segment.end_s) for segment in spoken]
            located.append((location, TrackedSpeaker(spoken, np.array(speech_segments))))
        for location, tracked in sorted(located, key=lambda pair: pair[0].azimuth_deg):
            self.locations.append(location)
            self._speakers.append(tracked)
        return others

    def _follow_azimuths(self, azimuths_deg: np.ndarray) -> list[SourceCluster]:
        """List a speaker at each azimuth, whose track is always open, and return the sources elsewhere."""
        fixed = FixedDirectionTracker(self._sphere, azimuths_deg)
        self._track(fixed)
        heard, elsewhere = left_out.by_azimuths(self._sphere, *self._diarise(None), azimuths_deg)
        for steered, segments, azimuth_deg in zip(fixed.speakers, heard, azimuths_deg.tolist(), strict=True):
            runs, azimuth_deg = confident_runs(segments, np.inf, self._scores), wrap_azimuth(azimuth_deg)
            location = location_of(self._sphere, steered, runs, self.signals.seconds)
            location.path[:, 1] = azimuth_deg
            repeated_deg = [azimuth_deg] * len(location.segments)
            self.locations.append(replace(location, azimuth_deg=azimuth_deg, segment_azimuths_deg=repeated_deg))
            self._speakers.append(TrackedSpeaker(steered, np.array([[0, np.inf]])))
        return elsewhere

    def _follow_turns(self, turns: Sequence[GivenTurn]) -> list[SourceCluster]:
        """List a speaker for each name, whose track is open in their turns, and return the sound in no turn."""
        self._track()
        segments, (speakers, others) = self.tracker.tracklet_segments, self._diarise(None)
        directions = TurnDirections(self._sphere, turns, segments, speakers, others, self.signals.seconds)
        self.locations, self._window = directions.locations, directions.window
        return directions.others

    def _left_out(self, source: SourceCluster) -> LeftOut:
        """Return a source that gets no track, with all the times in which it was tracked."""
        runs = scored_runs(source.segments, source.log_odds, self._scores.segment, LEAST_ACTIVITY)
        location = location_of(self._sphere, source.segments, runs, self.signals.seconds)
        return LeftOut(**vars(location), reason=str(source.reason))

    def _separated(self, beamformer: BeamformerSettings, treble: TrebleSeparator | None) -> Iterator[np.ndarray]:
        """Yield the tracks' spectra (frames, bins + treble bins, speakers), with a cross-fade between windows."""
        fade = np.sin(np.pi / 2 * (np.arange(_FADE_FRAMES, dtype=np.float32) + 0.5) / _FADE_FRAMES)[:, None, None] ** 2
        frequencies = np.append(FREQUENCIES, [] if treble is None else treble.frequencies)
        tail = np.zeros((0, len(frequencies), len(self.locations)), np.complex64)
        with progress_bar("separating", self._frames, self._progress) as bar:
            for period, first, spectrum, window, masks in self.windows():
                start, stop, is_live, array = period
                if masks is None or array is None:
                    output = np.zeros((len(spectrum), *tail.shape[1:]), np.complex64)
                else:
                    gains = window.gains(spectrum, masks)
                    is_wanted = gains.max(axis=2) > 0
                    is_speaking = is_wanted | window.is_tracked()
                    is_wanted[: start - first] = is_wanted[stop - first + _FADE_FRAMES :] = False
                    spectrum = spectrum if is_live.all() else spectrum.compress(is_live, axis=-1)
                    beams = beamformer(array, spectrum, masks, *window.angles_deg, is_wanted, is_speaking)
                    if treble is not None:
                        beams = np.hstack([beams, treble.separate(first, period, spectrum, masks, window.angles_deg)])
                    beams = at_first_microphone(beams, frequencies, self.signals.array, is_live, window.angles_deg)
                    output = routed(beams, gains)
                    self.overview.add_masks(first, routed(masks.ratio, gains))
                output = output[start - first :]
                output[: len(tail)] = fade[: len(tail)] * output[: len(tail)] + (1 - fade[: len(tail)]) * tail
                tail = output[stop - start :][:_FADE_FRAMES].copy()
                yield output[: stop - start]
                bar.update(stop - start)


def _empty_place(sphere: Sphere, speakers: list[SourceCluster]) -> TrackletSegment:
    """Return a silent segment that is as far from the speakers as can be."""
    points = sphere.points(sphere.towards(np.arange(0.0, 360, AZIMUTH_STEP_DEG)))
    taken = lines_of([segment for speaker in speakers for segment in speaker.segments]).point
    point = points[sphere.gap_deg(points[:, None], taken).min(axis=1, initial=180).argmax()]
    return TrackletSegment.at_rest(0, np.full(1, 1e-6, np.float32), point)
