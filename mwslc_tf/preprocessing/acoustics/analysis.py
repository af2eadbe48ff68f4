"""The acoustic measurements of one excerpt, which estimating, calibrating and checking an array share."""

from dataclasses import dataclass
from functools import cached_property

from mwslc_tf.core.stft import HOP
from mwslc_tf.preprocessing.acoustics.distances import DistanceCosts, diffuse_share
from mwslc_tf.preprocessing.acoustics.sound_field import SoundField
from mwslc_tf.preprocessing.acoustics.wavefronts import Wavefronts, find_wavefronts
from mwslc_tf.preprocessing.excerpt import Excerpt

WAVEFRONTS_TO_CHECK, WAVEFRONTS_TO_ESTIMATE = 3, 6  # Estimating an array needs more directions than checking one.
_MIN_DIFFUSE_SHARE = 0.045
_SILENCE_TEST_STRIDE = 8


@dataclass(frozen=True, eq=False)
class AcousticAnalysis:
    """A sound field, with the measurements that follow from it. Each is computed when it is first needed."""

    field: SoundField
    max_wavefronts: int

    @classmethod
    def of(cls, excerpt: Excerpt, max_wavefronts: int) -> "AcousticAnalysis":
        """Analyse an excerpt of microphones. Frames with digital silence are skipped, as they would pass for decays."""
        frames = excerpt.spectra()
        is_nonzero = excerpt.audio[:, :, : HOP * (frames.shape[1] + 1) : _SILENCE_TEST_STRIDE].any(axis=0)
        is_full_hop = is_nonzero.reshape(len(frames), -1, HOP // _SILENCE_TEST_STRIDE).mean(axis=-1) > 0.8
        is_full = (is_full_hop[:, 1:] & is_full_hop[:, :-1]).ravel()
        frames = frames.reshape(-1, *frames.shape[2:])
        field = SoundField.of(frames[is_full] if 0 < is_full.mean() < 1 else frames, excerpt.sample_rate)
        return cls(field, max_wavefronts)

    @cached_property
    def wavefronts(self) -> Wavefronts:
        """Return the wavefronts in the onsets."""
        return find_wavefronts(self.field, self.max_wavefronts)

    @cached_property
    def distances(self) -> DistanceCosts:
        """Return how well each distance explains each pair's decay coherence."""
        return DistanceCosts.of(self.field, self.wavefronts)

    @cached_property
    def diffuse_share(self) -> float:
        """Return the share of the decays' coherence that is not left over from the talkers' wavefronts."""
        return diffuse_share(self.field, self.wavefronts)

    @property
    def has_diffuse_sound(self) -> bool:
        """Return whether that share is large enough to be measured."""
        return self.diffuse_share > _MIN_DIFFUSE_SHARE

    @property
    def shows_size(self) -> bool:
        """Return whether there is enough diffuse sound to trust the distances.

        Without it, a talker at broadside makes all microphones coherent, and the array seems tiny.
        """
        return self.distances.has_reverberation and self.has_diffuse_sound
