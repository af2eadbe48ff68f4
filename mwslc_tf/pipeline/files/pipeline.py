"""Set up a model and a beamformer once, and take each recording through its checks and its first pass."""

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

from numpy.typing import ArrayLike

from mwslc_tf.arrays.descriptions import ArraySpec, parse_array
from mwslc_tf.backend.estimator import NO_MASKS, Estimator
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.sphere import Sphere
from mwslc_tf.inputs.sources import AudioSource
from mwslc_tf.inputs.turns import GivenTurn, turns_within
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.close.recording import CloseRecording
from mwslc_tf.pipeline.close.signals import CloseSignals, names_close, open_close
from mwslc_tf.pipeline.close.turn_channels import GivenCloseRecording
from mwslc_tf.pipeline.close.turns import channel_sounds, check_request, detect_turns
from mwslc_tf.pipeline.files.left_out import unresolved_directions
from mwslc_tf.pipeline.files.located import Located, Signals
from mwslc_tf.pipeline.files.recording import LocatedRecording
from mwslc_tf.pipeline.request import SpeakerRequest
from mwslc_tf.preprocessing.diagnosis.faults import channels_that
from mwslc_tf.preprocessing.envelopes import Dropout
from mwslc_tf.preprocessing.rig import estimated_signals, with_estimated_array, with_given_array
from mwslc_tf.preprocessing.signals import MicrophoneSignals
from mwslc_tf.preprocessing.synchronisation.recorders import synchronise
from mwslc_tf.runtime.bundles.bundle import Bundle, open_model
from mwslc_tf.runtime.model import TrainedModel
from mwslc_tf.runtime.small_networks import NetworkPaths

_logger = logging.getLogger(__name__)


class FilePipeline:
    """Locates the speakers in recordings. Without an array, it takes the model's, or estimates one for each recording.

    Close microphones are then recognised, and `is_close` says that they were asked for. `has_masks` says whether the
    model can also separate. Call the methods within `using_threads` to use several cores.
    """

    def __init__(
        self,
        array: ArraySpec | None,
        model: str | os.PathLike[str] | TrainedModel | Bundle,
        beamformer: str = "wpd",
        post_filter: bool = True,
        networks: NetworkPaths = None,
        repairs: bool = True,
    ) -> None:
        self.repairs = repairs
        self.is_close = names_close(array)
        given = None if array is None or self.is_close else parse_array(array)
        self._model = open_model(model, networks)
        self._networks, self.has_masks = self._model.small_networks, self._model.has_masks
        self.beamformer = BeamformerSettings(beamformer, post_filter, self._networks)
        self.array = self._model.array if array is None else given
        self._estimator = None if self.array is None else self._model.estimator(self.array)

    def require_masks(self) -> None:
        """Refuse a model that only locates, before any work is done."""
        if not (self.has_masks or self.is_close):
            raise InputError(NO_MASKS)

    def request(
        self, count: int | None, directions: ArrayLike | None, turns: Sequence[GivenTurn] | None = None
    ) -> SpeakerRequest:
        """Return the request for a count, azimuths in degrees or turns, or raise an `InputError`."""
        if turns is not None:
            return SpeakerRequest.of_turns(turns, count, directions)
        request = SpeakerRequest.of(self.array, count, directions)
        if self.is_close:
            check_request(request)
        return request

    def locate(self, source: AudioSource, request: SpeakerRequest, progress: bool = False) -> Located:
        """Return the recording with its speakers found. This is `open` followed by `locate_in`."""
        return self.locate_in(self.open(source), request, progress)

    def open(self, source: AudioSource) -> Signals:
        """Return the signals of close microphones, or else those of `open_array`.

        Close microphones are recognised before any repair but the alignment of separate recorders, since an array's
        levels also differ between channels that are out of step.
        """
        if self.array is not None:
            return self.open_array(source)
        recording = synchronise(source, repairs=self.repairs)
        return open_close(recording, self.is_close) or estimated_signals(recording, self.repairs)

    def open_array(self, source: AudioSource) -> MicrophoneSignals:
        """Read the recording once to settle its array and its faults, and return its corrected signals."""
        if self.array is None:
            return with_estimated_array(source, self.repairs)
        return with_given_array(source, self.array, self.repairs)

    def locate_in(self, whole: Signals, request: SpeakerRequest, progress: bool = False) -> Located:
        """Return an opened recording with its speakers found, and warn of any sound that will be in no track."""
        if not isinstance(whole, CloseSignals):
            return self.locate_in_array(whole, request, progress)
        if request.turns is not None:
            turns = turns_within(request.turns, whole.seconds)
            return GivenCloseRecording(whole, turns, channel_sounds(whole, self._networks, progress), progress)
        check_request(request, whole.source.channels)
        recording = CloseRecording(whole, detect_turns(whole, request.count, self._networks, progress), progress)
        if recording.why_no_speakers is not None:
            _logger.warning("found no speaker: %s; if there is one, give --speakers", recording.why_no_speakers)
        return recording

    def locate_in_array(
        self, whole: MicrophoneSignals, request: SpeakerRequest, progress: bool = False
    ) -> LocatedRecording:
        """Do the work of `locate_in` for an array."""
        if request.turns is not None:
            request = SpeakerRequest(turns=turns_within(request.turns, whole.seconds))
        elif self.array is None:
            request = SpeakerRequest.of(whole.array, request.count, request.azimuths_deg)
        signals, estimator = self._without_dead(whole, self._estimator or self._model.estimator(whole.array))
        if request.azimuths_deg is not None:  # The live microphones can form a line, which mirrors the azimuths.
            request = SpeakerRequest(request.count, signals.array.apparent_direction(request.azimuths_deg)[0])
            for note in unresolved_directions(Sphere(signals.array), request):
                _logger.warning("%s", note)
                signals = replace(signals, rig=signals.rig and replace(signals.rig, notes=[*signals.rig.notes, note]))
        recording = LocatedRecording(signals, estimator, self._model.thresholds, request, progress, self._networks)
        recording.warn_of_missing_sound()
        return recording

    def _without_dead(self, signals: MicrophoneSignals, estimator: Estimator) -> tuple[MicrophoneSignals, Estimator]:
        """Return the signals and the estimator without the microphones that are dead throughout, and warn of those.

        A model for a fixed array keeps its `estimator`. Its dead microphones become dropouts, which get stand-ins.
        """
        if not (dead := list(compress(signals.channels, signals.is_dead))):
            return signals, estimator
        effects = [f"{channels_that(dead, 'is', 'are')} dead and left out, so check the wiring"]
        try:
            live = signals.without_dead()
            estimator = self._model.estimator(live.array)
        except InputError:
            effects.append("the model gets an estimate from the other channels instead")
            live = replace(signals, dropouts=[*signals.dropouts, *(Dropout(channel, 0, math.inf) for channel in dead)])
        if live.channels[0] != signals.channels[0]:
            effects.append(f"tracks refer to channel {live.channels[0]}")
        if live.array.mirror_axis_deg is not None and signals.array.mirror_axis_deg is None:
            effects.append("the rest form a line, which cannot tell front from back")
        _logger.warning("%s", "; ".join(effects))
        return live, estimator
