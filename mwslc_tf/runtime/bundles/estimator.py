"""Get likelihoods and masks for a whole recording from a bundle's graph."""

import logging
import threading
from collections.abc import Iterator

import numpy as np

from mwslc_tf.backend.estimator import NO_MASKS, Features, LikelihoodMap, Masks, per_frame
from mwslc_tf.core.errors import InputError
from mwslc_tf.runtime.bundles.manifest import Manifest
from mwslc_tf.runtime.bundles.sessions import Session, Tensors
from mwslc_tf.runtime.graph import spectrum_blocks

_logger = logging.getLogger(__name__)


class BundleEstimator:
    """An `Estimator` that feeds a spectrum to a session block by block, and passes each block's state to the next."""

    def __init__(self, session: Session, manifest: Manifest) -> None:
        self._session, self._manifest = session, manifest
        self._lock = threading.Lock()  # A TFLite interpreter serves one caller at a time.

    def likelihoods(self, spectrum: np.ndarray, keep_features: bool = False) -> LikelihoodMap:
        """Return the likelihoods and elevations, from a run in which no slot is used."""
        names = {"likelihood", "rise", "sphere", "activity", "sphere_activity"} & self._manifest.outputs.keys()
        blocks = [{name: outputs[name] for name in names} for _, outputs in self.blocks(spectrum, np.zeros((0, 2)))]
        joined = {name: np.concatenate([block[name] for block in blocks])[: len(spectrum)] for name in names}
        return LikelihoodMap.from_outputs(joined)

    def masks(
        self,
        spectrum: np.ndarray,
        azimuth_deg: np.ndarray,
        elevation_deg: np.ndarray,
        features: Features | None = None,
        is_present: np.ndarray | None = None,
    ) -> Masks:
        """Return the masks for these directions, from several passes if there are more speakers than slots."""
        slots, directions = self._manifest.slots, np.stack([azimuth_deg, elevation_deg], axis=-1)
        count = directions.shape[-2]
        if not slots:
            raise InputError(NO_MASKS)
        if count > slots and self._manifest.network == "steered":
            advice = "so their masks are estimated in groups and are worse; export the bundle with more --slots"
            _logger.warning("%d speakers exceed the bundle's %d slot(s), %s", count, slots, advice)
        passes = [
            np.concatenate([outputs["masks"][: group.shape[-2]] for _, outputs in self.blocks(spectrum, group)], axis=1)
            for group in np.array_split(directions, -(-count // slots), axis=-2)
        ]
        return Masks.from_bins_above_dc(np.concatenate(passes)[:, : len(spectrum)])

    def blocks(self, spectrum: np.ndarray, directions: np.ndarray) -> Iterator[tuple[Tensors, Tensors]]:
        """Yield each block's inputs and outputs. The last block is padded with zeros.

        `directions` holds (azimuth, elevation) in degrees for the first slots. It is (speakers, 2), or (segments,
        speakers, 2) for speakers who move.
        """
        manifest = self._manifest
        inputs = {name: np.zeros(manifest.inputs[name], np.float32) for name in manifest.states}
        padded = np.pad(spectrum, ((0, -len(spectrum) % manifest.frames), (0, 0), (0, 0)))
        slots = np.zeros((len(padded), manifest.slots, 3), np.float32)
        for field, values in enumerate([directions[..., 0], directions[..., 1], np.ones(directions.shape[-2])]):
            slots[:, : directions.shape[-2], field] = per_frame(values, len(padded))
        for number, block in enumerate(spectrum_blocks(padded, manifest.frames)):
            inputs = {**inputs, "spectrum": block[0]}
            if manifest.slots:
                inputs["directions"] = slots[number * manifest.frames + manifest.frames // 2]
            with self._lock:
                outputs = self._session(inputs)
            yield inputs, outputs
            inputs = {**inputs, **{name: outputs[f"next_{name}"] for name in manifest.states}}
