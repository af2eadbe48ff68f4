"""Run a model on labelled recordings and score it, optionally with oracle directions or oracle masks."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from tqdm import tqdm

from mwslc_tf.backend.estimator import Estimator, LikelihoodMap, Masks
from mwslc_tf.backend.locating.cuts import without_cuts
from mwslc_tf.backend.locating.detection import detect_speakers
from mwslc_tf.core.coding import ratio_masks, speech_activity
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray, angular_distance, wrap_azimuth
from mwslc_tf.core.messages import collected_messages
from mwslc_tf.core.resampling import resample
from mwslc_tf.core.stft import SAMPLE_RATE, stft
from mwslc_tf.core.threads import using_threads
from mwslc_tf.data.cases import Case
from mwslc_tf.evaluation.diarisation import COLLAR_S, diarisation_errors
from mwslc_tf.evaluation.frames import frame_detection_counts, frame_errors
from mwslc_tf.evaluation.labelled import LabelledRecording, Loader
from mwslc_tf.evaluation.localisation import TOLERANCE_DEG, detection_counts, matched_errors
from mwslc_tf.evaluation.separation import assign_tracks, penalised_si_sdr, quality, surplus_tracks
from mwslc_tf.inputs.channels import microphone_channels
from mwslc_tf.inputs.sources import block_samples
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.close.signals import CloseSignals
from mwslc_tf.pipeline.files.located import Located, Signals
from mwslc_tf.pipeline.files.pipeline import FilePipeline
from mwslc_tf.pipeline.request import SpeakerRequest
from mwslc_tf.preprocessing.signals import MicrophoneSignals
from mwslc_tf.runtime.bundles.bundle import Bundle
from mwslc_tf.runtime.model import TrainedModel

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Conditions:
    """How a model is run and scored. The fields are the options of `mwslc evaluate`; see docs/evaluation.md."""

    beamformer: str = "wpd"
    known_count: bool = False
    tolerance_deg: float = TOLERANCE_DEG
    oracle_directions: bool = False
    oracle_masks: bool = False
    frames: bool = False
    estoi: bool = True
    pesq: bool = True
    post_filter: bool = True
    paper_search: bool = False
    collar_s: float = COLLAR_S


class Attempt(NamedTuple):
    """A recording's result or the reason for skipping it, and the messages that are still to be shown."""

    outcome: dict[str, Any] | InputError
    messages: list[str]


class _UnknownArrayError(InputError):
    """The array could not be estimated from this recording, which says nothing about the others."""


def score_set(
    name: str, loaders: Sequence[Loader], model: TrainedModel | Bundle, conditions: Conditions
) -> list[dict[str, Any]]:
    """Return the result of `score_case` for each recording of a set.

    An unusable recording is skipped with a warning. If all are unusable, the first one's error is raised.
    """
    return results_of(name, (attempt(load, model, conditions) for load in loaders), len(loaders))


def attempt(load: Loader, model: TrainedModel | Bundle, conditions: Conditions) -> Attempt:
    """Load and score one recording. It is unusable if it cannot be loaded, or its array cannot be estimated."""
    with collected_messages() as messages:
        try:
            case = load()
        except InputError as error:
            return Attempt(error, messages)
        try:
            return Attempt(score_case(case, model, conditions), messages)
        except _UnknownArrayError as error:
            return Attempt(InputError(f"{case.name}: {error}"), messages)
        except InputError as error:
            raise InputError(f"{case.name}: {error}") from error


def results_of(name: str, attempts: Iterable[Attempt], size: int) -> list[dict[str, Any]]:
    """Return the results among the `size` attempts of a set, and show their progress and their messages."""
    results, problems = [], []
    for outcome, messages in tqdm(attempts, name, size, unit="recording", disable=None):
        for message in messages:
            _logger.warning("%s", message)
        if isinstance(outcome, InputError):
            problems.append(outcome)
        else:
            results.append(outcome)
    if problems and not results:
        raise problems[0]
    for problem in problems:
        _logger.warning("skipped a recording of the set %s: %s", name, problem)
    if warned := sum(bool(result["warnings"]) for result in results):
        _logger.warning("%d of %d recordings in %s gave warnings; --json FILE saves them", warned, len(results), name)
    return results


@using_threads()
def score_case(case: Case | LabelledRecording, model: TrainedModel | Bundle, conditions: Conditions) -> dict[str, Any]:
    """Return the scores that one recording's labels allow, as `mwslc evaluate --json` stores them.

    "errors_deg" always comes from a search that is given the true number of speakers, so that every speaker has an
    error. "speakers" holds each true speaker's scores for the first microphone ("input") and for the separated track
    ("output"). It is empty without references or masks. "diarisation" holds the parts of the DER in seconds.
    """
    recording = LabelledRecording.of(case)
    _check_labels(recording, conditions)
    run, true_deg, count = _CaseRun(recording, model, conditions), recording.azimuth_deg, recording.speakers
    with collected_messages() as warnings:
        if conditions.oracle_directions and true_deg is not None:
            azimuth_deg, located = true_deg, run.at_directions(true_deg)
        else:
            azimuth_deg, located = run.search(count if conditions.known_count and count else None)
    result: dict[str, Any] = {
        "name": recording.name,
        "true_deg": None if true_deg is None else true_deg.tolist(),
        "warnings": warnings,
        "speakers": [],
    }
    if not conditions.oracle_directions:
        result |= {
            "found_deg": azimuth_deg[np.isfinite(azimuth_deg)].tolist(),
            "found": len(azimuth_deg),
            "present": count,
        }
        if true_deg is not None:
            with collected_messages():  # These warnings would repeat those of the first search.
                known_count_deg = azimuth_deg if count in (0, len(azimuth_deg)) else run.search(count)[0]
            result["errors_deg"] = matched_errors(known_count_deg, true_deg).tolist()
            result["hits"] = detection_counts(azimuth_deg, true_deg, conditions.tolerance_deg).hits
        if conditions.frames:
            threshold = model.thresholds.frame_peak or model.thresholds.peak
            result["frames"] = _frame_scores(recording, run.likelihoods, threshold, conditions.tolerance_deg)
        if recording.turns is not None and located is not None:
            found = [location.segments for location in located.locations]
            errors = diarisation_errors(found, recording.turns, located.signals.seconds, conditions.collar_s)
            result["diarisation"] = asdict(errors)
    if recording.references is None or not (model.has_masks or conditions.oracle_masks):
        return result
    tracks = run.tracks(azimuth_deg, located) if len(azimuth_deg) else []
    sample_rate = recording.source.sample_rate
    return result | _separation_scores(tracks, recording.references, run.first_microphone(), sample_rate, conditions)


def _check_labels(recording: LabelledRecording, conditions: Conditions) -> None:
    """Raise InputError if the conditions need labels that the recording lacks."""
    needs_all = conditions.oracle_masks or conditions.oracle_directions or conditions.frames
    if needs_all and (recording.references is None or recording.azimuth_deg is None):
        raise InputError(
            "--oracle-masks, --oracle-directions and --frames need each speaker's clean reference and direction; "
            'add "references" and "azimuths_deg" to recordings.json, or leave out these options'
        )
    if conditions.paper_search and recording.references is None and recording.azimuth_deg is None:
        raise InputError("--paper-search finds no speaker turns, which are all that can be scored here; leave it out")


def _separation_scores(
    tracks: list[np.ndarray], references: np.ndarray, mixture: np.ndarray, sample_rate: int, conditions: Conditions
) -> dict[str, Any]:
    """Return the scores of each speaker, those of each surplus track, and the recording's penalised SI-SDR."""
    measure = partial(quality, sample_rate=sample_rate, with_estoi=conditions.estoi, with_pesq=conditions.pesq)
    speakers = [
        {"input": measure(mixture, reference), "output": measure(track, reference)}
        for track, reference in zip(assign_tracks(tracks, references, mixture), references.T, strict=True)
    ]
    surplus = [
        {"input": speakers[index]["input"], "output": measure(track, references[:, index], with_pesq=False)}
        for track, index in surplus_tracks(tracks, references)
    ]
    return {"speakers": speakers, "surplus": surplus, "penalised_si_sdr_db": penalised_si_sdr(tracks, references)}


class _CaseRun:
    """The processing of one recording, which computes each intermediate result only when it is needed.

    Normally this is the pipeline of `mwslc separate`. With oracle masks or the paper's search, the network and the
    beamformer are instead applied directly to the STFT of the whole recording.
    """

    def __init__(self, case: LabelledRecording, model: TrainedModel | Bundle, conditions: Conditions) -> None:
        self._case, self._model, self._conditions = case, model, conditions

    @cached_property
    def _pipeline(self) -> FilePipeline:
        return FilePipeline(self._case.array, self._model, self._conditions.beamformer, self._conditions.post_filter)

    @cached_property
    def _opened(self) -> Signals:
        """The pipeline's corrected signals. If neither the recording nor the model has an array, it is estimated.

        Labelled directions and the paper's search need an array. Without them, close microphones are recognised.
        """
        pipeline, case = self._pipeline, self._case
        is_array = case.azimuth_deg is not None or self._conditions.paper_search
        try:
            return pipeline.open_array(case.source) if is_array else pipeline.open(case.source)
        except InputError as error:
            if pipeline.array is None:
                raise _UnknownArrayError(str(error)) from error
            raise

    @property
    def _array(self) -> MicrophoneArray:
        if self._case.array is not None:
            return self._case.array
        assert not isinstance(self._opened, CloseSignals)
        return self._opened.array

    @cached_property
    def _signals(self) -> MicrophoneSignals:
        return MicrophoneSignals.of(self._case.source, self._array)

    @cached_property
    def _estimator(self) -> Estimator:
        """The model's estimator. It is built on demand, since with both oracles the model need not fit the array."""
        return self._model.estimator(self._array)

    @cached_property
    def _spectrum(self) -> np.ndarray:
        return self._signals.spectrum()

    @cached_property
    def likelihoods(self) -> LikelihoodMap:
        """The spatial likelihoods of every frame of the recording."""
        return self._estimator.likelihoods(without_cuts(self._spectrum))

    def search(self, count: int | None) -> tuple[np.ndarray, Located | None]:
        """Return the speakers' azimuths in ascending order, and the pipeline's state (None for the paper's search)."""
        if self._conditions.paper_search:
            thresholds = self._model.thresholds
            clusters = detect_speakers(self.likelihoods.likelihood, self._array.azimuth_grid(), thresholds, count)
            return np.sort([wrap_azimuth(cluster.azimuth_deg) for cluster in clusters]), None
        located = self._pipeline.locate_in(self._opened, SpeakerRequest(count))
        return np.array([location.azimuth_deg for location in located.locations]), located

    def at_directions(self, azimuth_deg: np.ndarray) -> Located | None:
        """Return the pipeline's state as after `separate --direction`, or None if the pipeline is bypassed."""
        if self._conditions.paper_search or self._conditions.oracle_masks or not len(azimuth_deg):
            return None
        return self._pipeline.locate_in(self._opened, SpeakerRequest(len(azimuth_deg), azimuth_deg))

    def first_microphone(self) -> np.ndarray:
        """Return the unprocessed signal (samples,) of the array's first microphone."""
        source = self._case.source
        is_close = self._case.array is None and isinstance(self._opened, CloseSignals)
        channel = 0 if is_close else microphone_channels(self._array, source.channels)[0]
        return np.concatenate([block[:, channel].copy() for block in source.blocks(block_samples(source))])

    def tracks(self, azimuth_deg: np.ndarray, located: Located | None) -> list[np.ndarray]:
        """Return one separated signal (samples,) for each azimuth."""
        if located is not None and not self._conditions.oracle_masks:
            return list(np.concatenate(list(located.tracks(self._pipeline.beamformer))).T)
        beamformer = BeamformerSettings(
            self._conditions.beamformer, self._conditions.post_filter, self._model.small_networks
        )
        elevation_deg = np.zeros_like(azimuth_deg)
        if located is not None:
            elevation_deg = np.array([location.elevation_deg or 0.0 for location in located.locations])
        if self._conditions.oracle_masks:
            masks = _oracle_masks(self._case, self._signals.scale * self._spectrum, azimuth_deg)
        else:
            masks = self._estimator.masks(without_cuts(self._spectrum), azimuth_deg, elevation_deg)
        separated = beamformer(self._array, self._spectrum, masks, azimuth_deg, elevation_deg)
        return list(np.concatenate(list(self._signals.tracks([separated], len(azimuth_deg)))).T)


def _direct_spectra(case: LabelledRecording) -> np.ndarray:
    """Return the references' STFTs, (frames, bins, speakers), unscaled, since the masks' floor is an absolute level."""
    assert case.references is not None
    return stft(resample(case.references, case.source.sample_rate, SAMPLE_RATE))


def _oracle_masks(case: LabelledRecording, mixture: np.ndarray, azimuth_deg: np.ndarray) -> Masks:
    """Return the oracle masks, (frames, bins, directions), of the true speakers matched one to one to `azimuth_deg`.

    With the direct-path STFTs S_i and the first microphone's STFT Y, speaker i has the masks

        ratio_i = |S_i|^2 / sum_j |S_j|^2,
        direct_i = |S_i|^2 / (|S_i|^2 + |Y - S_i|^2).

    Both are zero where |S_i| is below the masks' floor, and for a direction that matches no speaker. `mixture` is
    (frames, bins, microphones), at the level of the references.
    """
    assert case.azimuth_deg is not None
    direct = _direct_spectra(case)
    ratio = ratio_masks(direct)
    power, rest = np.abs(direct) ** 2, np.abs(mixture[..., :1] - direct) ** 2
    direct_share = np.divide(power, power + rest, out=np.zeros_like(power), where=ratio > 0)
    assignment = np.zeros((len(case.azimuth_deg), len(azimuth_deg)), np.float32)
    assignment[linear_sum_assignment(angular_distance(case.azimuth_deg[:, None], azimuth_deg))] = 1
    return Masks(ratio @ assignment, direct_share @ assignment)


def _frame_scores(
    case: LabelledRecording, likelihoods: LikelihoodMap, threshold: float, tolerance_deg: float
) -> dict[str, float]:
    """Return the frame-level detection counts and the summed azimuth error in degrees."""
    assert case.array is not None
    assert case.azimuth_deg is not None
    speaking = speech_activity(_direct_spectra(case))
    frames = (likelihoods.likelihood, case.array.azimuth_grid(), case.azimuth_deg, speaking)
    counts = frame_detection_counts(*frames, [threshold], tolerance_deg)[threshold]
    return {**asdict(counts), "total_error_deg": float(frame_errors(*frames).sum())}
