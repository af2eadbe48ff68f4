"""The choice of beamformer, and of what follows it."""

from dataclasses import dataclass

import numpy as np

from mwslc_tf.backend.beamforming import wpd
from mwslc_tf.backend.beamforming.mvdr import mvdr
from mwslc_tf.backend.beamforming.post_filter import post_filter
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.core.errors import check_choice
from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors

BEAMFORMERS = ("wpd", "mvdr")


@dataclass(frozen=True)
class Beamformer:
    """`wpd` with or without the post-filter, or the paper's `mvdr`, which never has one."""

    name: str = "wpd"
    post_filter: bool = True

    def __post_init__(self) -> None:
        check_choice("beamformer", self.name, BEAMFORMERS)

    @property
    def is_post_filtered(self) -> bool:
        """Whether the post-filter runs."""
        return self.post_filter and self.name == "wpd"

    def __call__(
        self,
        array: MicrophoneArray,
        spectrum: np.ndarray,
        masks: Masks,
        azimuth_deg: np.ndarray,
        elevation_deg: np.ndarray,
    ) -> np.ndarray:
        """(frames, bins, microphones) to (frames, bins, speakers)."""
        towards = unit_vectors(azimuth_deg, elevation_deg)
        if self.name == "mvdr":
            return mvdr(spectrum, masks, array.steering_vectors(towards))
        outputs = wpd.wpd(spectrum, masks, array.steering_vectors(towards, wpd.FREQUENCIES))
        return post_filter(spectrum, masks, outputs) if self.is_post_filtered else outputs
