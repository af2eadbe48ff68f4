"""A model and a beamformer, set up for one array's recordings."""

import logging
import os

from mwslc_tf.backend.beamforming.beamformer import Beamformer
from mwslc_tf.backend.estimator import NO_MASKS, Estimator
from mwslc_tf.core.errors import InputError
from mwslc_tf.inputs.array_spec import ArraySpec, parse_array
from mwslc_tf.inputs.signals import Signals
from mwslc_tf.inputs.sources import Source
from mwslc_tf.pipeline.recording import LocatedRecording, warn_of_missing_sound
from mwslc_tf.pipeline.request import Request
from mwslc_tf.runtime.bundles.bundle import Bundle, open_model
from mwslc_tf.runtime.model import TrainedModel

_logger = logging.getLogger(__name__)


class Pipeline:
    """A model, set up for one array. Call it within `threads_from_blas` to use several cores."""

    def __init__(
        self,
        array: ArraySpec,
        model: str | os.PathLike[str] | TrainedModel | Bundle,
        beamformer: str = "wpd",
        post_filter: bool = True,
    ) -> None:
        self.beamformer, self.array = Beamformer(beamformer, post_filter), parse_array(array)
        self._model = model if isinstance(model, TrainedModel | Bundle) else open_model(model)
        self._estimator = self._model.estimator(self.array)

    def require_masks(self) -> None:
        """Refuse a model that only locates, before any work is done."""
        if not self._model.has_masks:
            raise InputError(NO_MASKS)

    @property
    def has_masks(self) -> bool:
        """Whether the model can separate, and not only locate."""
        return self._model.has_masks

    def locate(self, source: Source, request: Request, progress: bool = False) -> LocatedRecording:
        """Find the speakers, or those requested."""
        signals, estimator = self._live_part(Signals.of(source, self.array))
        if request.azimuths_deg is not None:  # without a dead microphone, the rest may form a line
            request = Request(request.count, signals.array.apparent_direction(request.azimuths_deg)[0])
        recording = LocatedRecording(signals, estimator, self._model.thresholds, request, progress)
        warn_of_missing_sound(recording)
        return recording

    def _live_part(self, signals: Signals) -> tuple[Signals, Estimator]:
        if not signals.is_dead.any():
            return signals, self._estimator
        dead = [str(channel) for channel, is_dead in zip(signals.channels, signals.is_dead, strict=True) if is_dead]
        fault = f"channel {dead[0]} is dead" if len(dead) == 1 else f"channels {', '.join(dead)} are dead"
        try:
            live = signals.without_dead()
            estimator = self._model.estimator(live.array)
        except InputError:
            _logger.warning("%s, and this model or array cannot do without; expect wrong results", fault)
            return signals, self._estimator
        effects = []
        if signals.is_dead[0]:
            effects.append(f"tracks refer to channel {live.channels[0]}")
        if live.array.mirror_axis_deg is not None and self.array.mirror_axis_deg is None:
            effects.append("the rest form a line, which cannot tell front from back")
        _logger.warning("%s", "; ".join([f"{fault} and left out", *effects]))
        return live, estimator
