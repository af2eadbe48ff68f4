"""Run the chosen beamformer, and the refiner if it is on, over one window of frames."""

from dataclasses import dataclass

import numpy as np

from mwslc_tf.backend.beamforming.moving import fast_speakers, steering_along
from mwslc_tf.backend.beamforming.mvdr import mvdr
from mwslc_tf.backend.beamforming.speech_frames import SpeechFrames, around_speech
from mwslc_tf.backend.beamforming.wpd import WPD_HOP, wpd
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.backend.refining.estimates import WindowEstimates, restore_level
from mwslc_tf.core.errors import check_choice
from mwslc_tf.core.geometry import MicrophoneArray, unit_vectors
from mwslc_tf.core.threads import map_in_threads
from mwslc_tf.runtime.refiner import refine
from mwslc_tf.runtime.small_networks import SmallNetworks, pretrained_networks

BEAMFORMERS = ("wpd", "mvdr")


@dataclass(frozen=True)
class BeamformerSettings:
    """Selects "wpd", with or without the refiner as its post-filter, or the paper's "mvdr", which never has one."""

    name: str = "wpd"
    post_filter: bool = True
    networks: SmallNetworks = pretrained_networks

    def __post_init__(self) -> None:
        check_choice("beamformer", self.name, BEAMFORMERS)

    @property
    def is_post_filtered(self) -> bool:
        """Return whether the refiner runs."""
        return self.post_filter and self.name == "wpd"

    @property
    def keeps_treble(self) -> bool:
        """Return whether the tracks keep the band above 8 kHz. Those of the paper's MVDR do not."""
        return self.name == "wpd"

    def __call__(
        self,
        array: MicrophoneArray,
        spectrum: np.ndarray,
        masks: Masks,
        azimuth_deg: np.ndarray,
        elevation_deg: np.ndarray,
        is_wanted: np.ndarray | None = None,
        is_speaking: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the speakers' spectra (frames, bins, speakers) for a spectrum (frames, bins, microphones).

        The angles are as `Estimator.masks` takes them. Where `is_wanted` (frames, speakers) is false, the output can
        be zero or of lower quality, which saves work. If `is_speaking` (frames, speakers) says when each could be
        speaking, WPD and the refiner read only the frames around those and the wanted ones.
        """
        towards = unit_vectors(np.atleast_2d(azimuth_deg), np.atleast_2d(elevation_deg))
        if self.name == "mvdr":
            return mvdr(spectrum, masks.ratio, steering_along(array, towards, len(spectrum)))
        is_wanted = np.ones((len(spectrum), towards.shape[1]), bool) if is_wanted is None else is_wanted
        wanted, unwanted = (np.flatnonzero(is_wanted.any(axis=0) == flag).tolist() for flag in (True, False))
        refined = np.zeros((towards.shape[1], *spectrum.shape[:2]), np.complex64)
        if not wanted:
            return refined.transpose(1, 2, 0)
        steering = steering_along(array, towards, len(spectrum), WPD_HOP)
        is_used = np.ones_like(is_wanted) if is_speaking is None else around_speech(is_speaking | is_wanted)
        outputs = wpd(spectrum, masks, steering, fast_speakers(towards), unwanted, is_used)
        if not self.is_post_filtered:
            return outputs
        estimation = WindowEstimates(array, spectrum, masks, towards, outputs)

        def refine_speaker(speaker: int) -> None:
            own = SpeechFrames(is_used[:, speaker], len(spectrum))
            estimates = estimation.of(speaker, own)
            output = refine(estimates, is_wanted[own.index, speaker], self.networks)
            refined[speaker, own.index] = restore_level(output, estimates)

        map_in_threads(refine_speaker, wanted)
        return refined.transpose(1, 2, 0)
