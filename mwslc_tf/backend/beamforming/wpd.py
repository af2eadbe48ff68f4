"""The weighted power minimisation distortionless response (WPD) beamformer, which separates and dereverberates.

WPD filters the present and past frames together, and minimises the sum of |output[t]|^2 / lambda[t] under a
distortionless constraint, where lambda is the speaker's time-varying power (Nakatani and Kinoshita, "A unified
convolutional beamformer for simultaneous denoising and dereverberation", 2019). It factorises into WPE and a weighted
MPDR beamformer (Boeddeker, Nakatani, Kinoshita and Haeb-Umbach, "Jointly optimal dereverberation and beamforming",
2020). We use that form, because the RTF h is best estimated between the two:

    x[t] = wpe(y, 1 / lambda)[t]
    R    = mean over t of x[t] x[t]^H / lambda[t]
    s[t] = w^H x[t],  where w = R^-1 h / (h^H R^-1 h)

How lambda and the SCMs for the RTF come from the masks is our own design, which `_two_passes` gives.

WPD has its own STFT, with frames of 48 ms. They hold more of the room's response than the network's 32 ms, still leave
early echoes for WPE to predict, and separate better than 32 or 64 ms. The last functions here convert spectra, masks
and steering vectors between the two STFTs, in both of which a frame is two hops long.
"""

from collections.abc import Collection, Sequence

import numpy as np

from mwslc_tf.backend.beamforming.linear_algebra import (
    apply_weights,
    distortionless_weights,
    loaded,
    power_of,
    weighted_covariance,
)
from mwslc_tf.backend.beamforming.moving import moving_beamformer
from mwslc_tf.backend.beamforming.rtf import RTF_ITERATIONS, estimate_equalised_rtf
from mwslc_tf.backend.beamforming.speech_frames import SpeechFrames
from mwslc_tf.backend.beamforming.wpe import prediction_taps, wpe
from mwslc_tf.backend.estimator import Masks
from mwslc_tf.core.stft import HOP, istft, stft
from mwslc_tf.core.threads import map_in_threads

WPD_HOP = 384
_LOADING = 1e-6
_MASK_OFFSET = 0.05  # This is epsilon in `_two_passes`, and the next constant is mu.
_MASKED_POWER_SHARE = 0.3
_POWER_FLOOR = 0.03  # The floor of lambda is this share of its mean in each bin.
_PAST_WEIGHTS = (0.55, 0.3, 0.15)  # An onset is measured against this weighted mean of frames t - 1, t - 2 and t - 3.
_ONSET_FLOOR = 0.01
_FIRST_PASS_TAPS, _FIRST_PASS_ITERATIONS = (4, 4, 2), 3  # That pass only has to give powers, and more does not help.
_PER_SPEAKER_WPE_BINS = 193  # Above 4 kHz, a WPE filter for each speaker does no better than the shared one.
_DOUBLE_PRECISION_BINS = 48  # Below 1 kHz, SCMs are too ill-conditioned for single precision.
_BAND_BINS = 16  # A thread takes this many bins at a time.


def wpd(
    spectrum: np.ndarray,
    masks: Masks,
    steering: Sequence[np.ndarray],
    fast: Collection[int] = (),
    unwanted: Collection[int] = (),
    is_used: np.ndarray | None = None,
) -> np.ndarray:
    """Return the speakers' spectra (frames, bins, speakers) for a spectrum (frames, bins, microphones).

    `steering` holds each speaker's anechoic vectors (WPD_HOP + 1, microphones, blocks). A speaker with several blocks
    moves, and gets `moving_beamformer` in place of an RTF and a fixed filter. `fast` and `unwanted` hold the indices of
    speakers who get only the first pass. The fast ones also skip WPE, as no fixed filter predicts their reverberation.

    A speaker's filters are fitted to the frames that `is_used` (frames, speakers) marks, by default all. Their output
    is zero away from those.
    """
    samples = (len(spectrum) - 1) * HOP
    signals = np.ascontiguousarray(change_hop(spectrum, WPD_HOP, samples).transpose(1, 2, 0))
    ratio, direct = (resample_mask(mask, signals.shape[-1], WPD_HOP) for mask in (masks.ratio, masks.direct))
    is_used = np.ones((len(spectrum), len(steering)), bool) if is_used is None else is_used
    selections = [SpeechFrames(flags, signals.shape[-1], WPD_HOP) for flags in is_used.T]
    return change_hop(_two_passes(signals, ratio, direct, steering, selections, fast, unwanted).T, HOP, samples)


def _two_passes(
    signals: np.ndarray,
    ratio: np.ndarray,
    direct: np.ndarray,
    steering: Sequence[np.ndarray],
    selections: Sequence[SpeechFrames],
    fast: Collection[int],
    unwanted: Collection[int],
) -> np.ndarray:
    """Return the outputs (speakers, bins, frames) for signals (bins, microphones, frames) and masks shaped like them.

    The first pass has only the masks, and shares one WPE filter, whose lambda is the microphones' mean power times
    (sum of all speakers' D + epsilon). P is the mean power after that filter. The second pass also has the first pass's
    output power S, and its share q of all speakers' S, and gives each speaker a WPE filter:

                     first pass           second pass
        lambda       P D (D + epsilon)    (S + mu P D) (D + epsilon)
        m for R_s    D                    D q onset(S)
        m for R_n    1 - M                1 - sqrt(M q)

    R_s and R_n, the SCMs for the RTF, weight each frame by m^2 / sqrt(P), so that a few loud frames do not dominate.
    Onsets are preferred because they hold the fewest reflections. A fast speaker's weights are (1 - D)^4 / sqrt(P).
    """
    weights = _inverse_power(_mean_power(signals) * (direct.sum(axis=0) + _MASK_OFFSET))
    bins, microphones, frames = signals.shape
    shared = wpe(signals, weights, prediction_taps(bins, microphones, frames, _FIRST_PASS_TAPS))
    total_power = _mean_power(shared)
    inverse_magnitude = np.sqrt(_inverse_power(total_power))

    outputs = np.zeros(direct.shape, signals.dtype)
    heard = {i: own for i, own in enumerate(selections) if own}
    for i, own in heard.items():
        mask, vectors, scale = own.of(direct[i]), own.of_steering(steering[i]), own.of(inverse_magnitude)
        if i in fast:
            output = moving_beamformer(own.of(signals), scale * np.square(np.square(1 - mask)), vectors)
        else:
            weights = _inverse_power(own.of(total_power) * mask * (mask + _MASK_OFFSET))
            weightings = scale * np.square(mask), scale * np.square(1 - own.of(ratio[i])), weights
            output = _weighted_mpdr(own.of(shared), vectors, weightings, _FIRST_PASS_ITERATIONS)
        outputs[i][:, own.index] = output

    powers, low = power_of(outputs), slice(_PER_SPEAKER_WPE_BINS)
    summed_power = powers.sum(axis=0) + 1e-20
    for i in set(heard).difference(fast, unwanted):
        own = heard[i]
        power, mask, scale = own.of(powers[i]), own.of(direct[i]), own.of(inverse_magnitude)
        share = power / own.of(summed_power)
        weights = _inverse_power((power + _MASKED_POWER_SHARE * own.of(total_power) * mask) * (mask + _MASK_OFFSET))
        taps = prediction_taps(bins, microphones, power.shape[-1])
        dereverberated = own.of(shared)  # If this is a view, the next line overwrites bins that nobody reads again.
        wpe(own.of(signals[low]), weights[low], taps[low], out=dereverberated[low])
        speech_mask, noise_mask = mask * share * _onsets(power), 1 - np.sqrt(own.of(ratio[i]) * share)
        weightings = scale * np.square(speech_mask), scale * np.square(noise_mask), weights
        output = _weighted_mpdr(dereverberated, own.of_steering(steering[i]), weightings, RTF_ITERATIONS)
        outputs[i][:, own.index] = output
    return outputs


def _weighted_mpdr(
    signals: np.ndarray, steering: np.ndarray, weightings: Sequence[np.ndarray], iterations: int
) -> np.ndarray:
    """Return one speaker's output (bins, frames). `weightings` are those of R_s, R_n and R, each (bins, frames)."""
    if steering.shape[-1] > 1:
        return moving_beamformer(signals, weightings[-1], steering)
    speech, interference, mpdr = _covariances(signals, weightings)
    mpdr, anechoic = loaded(mpdr, _LOADING), steering[..., 0].astype(np.complex128, order="C")
    rtf = estimate_equalised_rtf(anechoic, speech, interference, mpdr, iterations)
    return apply_weights(distortionless_weights(mpdr, rtf), signals)


def _mean_power(signals: np.ndarray) -> np.ndarray:
    """Return the microphones' mean power (bins, frames) of contiguous signals (bins, microphones, frames)."""
    parts = signals.view(signals.real.dtype)
    squares = np.einsum("kmt,kmt->kt", parts, parts)
    return (squares[:, ::2] + squares[:, 1::2]) / signals.shape[1]


def _inverse_power(power: np.ndarray) -> np.ndarray:
    """Return 1 / lambda for a power (bins, frames), which is first divided by its mean in each bin, and floored."""
    return 1 / np.maximum(power / (power.mean(axis=-1, keepdims=True) + 1e-30), _POWER_FLOOR)


def _onsets(power: np.ndarray) -> np.ndarray:
    """Return the share of a power (bins, frames) that exceeds the recent past. It is near 1 at an onset."""
    past = np.zeros_like(power)
    for lag, weight in enumerate(_PAST_WEIGHTS, 1):
        past[:, lag:] += weight * power[:, :-lag]
    return np.maximum(1 - past / (power + 1e-20), _ONSET_FLOOR)


def _covariances(signals: np.ndarray, weightings: Sequence[np.ndarray]) -> np.ndarray:
    """Return an SCM for each weighting (bins, frames), as (weightings, bins, microphones, microphones)."""

    def in_band(start: int) -> np.ndarray:
        band = slice(start, start + _BAND_BINS)
        part = signals[band].astype(np.complex128) if start < _DOUBLE_PRECISION_BINS else signals[band]
        return weighted_covariance(part, np.array([weights[band] for weights in weightings]))

    return np.concatenate(map_in_threads(in_band, range(0, len(signals), _BAND_BINS)), axis=1)


def change_hop(spectrum: np.ndarray, hop: int, samples: int) -> np.ndarray:
    """Return the STFT with this `hop` of the first `samples` of the audio in a spectrum (frames, bins, channels)."""
    return stft(istft(spectrum, samples), hop)


def resample_mask(mask: np.ndarray, frames: int, hop: int) -> np.ndarray:
    """Return a mask (network frames, bins, speakers) as (speakers, hop + 1, frames), for an STFT with a longer `hop`.

    It is averaged over time with a triangular window, and interpolated linearly over frequency.
    """
    centres = np.arange(frames) * (hop / HOP)
    reach = -(-hop // HOP)
    sources = centres.astype(int) + np.arange(1 - reach, reach + 1)[:, None]
    weights = np.maximum(1 - np.abs(sources - centres) * (HOP / hop), 0).astype(np.float32)
    weights /= weights.sum(axis=0)
    sources, positions = np.clip(sources, 0, len(mask) - 1), np.linspace(0, HOP, hop + 1)
    lower = np.minimum(positions.astype(int), HOP - 1)
    share = (positions - lower).astype(np.float32)[:, None]
    resampled = np.empty((mask.shape[-1], hop + 1, frames), np.float32)
    for plane, result in zip(np.moveaxis(mask, -1, 0), resampled, strict=True):
        averaged = np.ascontiguousarray((weights.T[:, None] @ plane[sources.T])[:, 0].T, np.float32)
        np.minimum(averaged[lower] + share * np.diff(averaged, axis=0)[lower], 1, out=result)
    return resampled


def resample_steering(steering: np.ndarray) -> np.ndarray:
    """Return steering vectors (bins, microphones, speakers) at WPD's frequencies.

    Magnitude and phase are interpolated separately, which is exact for a pure delay.
    """
    positions = np.linspace(0, len(steering) - 1, WPD_HOP + 1)
    lower = np.minimum(positions.astype(int), len(steering) - 2)
    share, below, above = (positions - lower)[:, None, None], steering[lower], steering[lower + 1]
    phase = np.angle(below) + share * np.angle(above * below.conj())
    return ((1 - share) * np.abs(below) + share * np.abs(above)) * np.exp(1j * phase)
