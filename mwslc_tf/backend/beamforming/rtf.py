"""Estimate a speaker's relative transfer function (RTF), which replaces the anechoic steering vector.

An MPDR beamformer cancels a speaker whose true response differs from its steering vector. The anechoic far-field vector
a always differs: microphones are mismatched, speakers stand near, and early reflections add to the direct path.

The RTF h is estimated in three steps from the SCMs R_s of the speech and R_n of the interference. The first is
covariance whitening (Markovich-Golan and Gannot, "Performance analysis of the covariance subtraction method for
relative transfer function estimation and comparison to the covariance whitening method", 2015). The others are our own.

1. Covariance whitening gives the speaker's response v, up to an unknown complex factor c in each bin:

       v = principal eigenvector of R_s R_n^-1, with |v|^2 = C

2. The factor c is chosen. The usual choice, c = 1 / v[0], makes the beamformer reproduce the speaker as the first
   microphone receives them, early reflections included. Our target is the direct path, so c refers to an estimate d of
   the direct path's response instead. `estimate_rtf` aligns c v with d in phase, and `estimate_equalised_rtf` also
   seeks the c for which c v has sparse impulse responses.

3. The result is shrunk towards a. A beamformer steered by a suppresses early reflections, which is welcome wherever it
   does not cancel the speaker. Its gain for the speaker shows where that is:

       g = smooth(min(|w_a^H c v|, 1)),  where w_a is the distortionless filter for a
       h = beta g^2 a + (1 - beta g^2) c v

In this module, smooth() is a Gaussian average over frequency, and products of two vectors are element-wise unless
written with ^H. Vectors are (bins, microphones), and SCMs (bins, microphones, microphones).

The constants were chosen in simulated rooms with validation speech. An exact simulation hides self-cancellation, so
check any change on mismatched and on wide arrays, as tests/backend/beamforming does. Two ideas do not help. Pooling the
RTF over a speaker's turns fails because a turning head changes the reflections, and equalising a track by the ripple of
its long-term spectrum fails because voices have a ripple too.
"""

from functools import cache

import numpy as np
import scipy.fft

from mwslc_tf.backend.beamforming.linear_algebra import distortionless_weights, loaded

MIN_REFERENCE_LEVEL = 0.5  # This share of the array's mean level keeps a faint first microphone from muting tracks.
MAX_LAG_SAMPLES = 64  # An estimated TDOA differs from the far-field one by at most this much.
FAR_FIELD_PREFERENCE = 1.5  # Another TDOA must correlate this many times better than the far-field one to replace it.
RTF_ITERATIONS = 8
_POWER_ITERATIONS = 3
_WHITENING_LOADING, _FIT_LOADING = 1e-6, 0.2
_MAX_SHRINKAGE = 0.6  # This is beta. The equalised RTF gets half of it.
_WIDE_SMOOTHING_BINS, _NARROW_SMOOTHING_BINS = 24, 6  # These standard deviations are 500 and 125 Hz in WPD's STFT.
_MOMENTUM = 0.7
_RIPPLE_FLOOR = 0.1
_PRECURSOR_TAPS = 8  # The direct sound can arrive this much earlier than expected.


def estimate_rtf(anechoic: np.ndarray, speech: np.ndarray, interference: np.ndarray, mpdr: np.ndarray) -> np.ndarray:
    """Return the RTF with the factor c = v^H d / |v^H d|, which brings c v nearest to d without changing its level.

    `speech` is R_s, `interference` is R_n, and `mpdr` is the SCM whose power the beamformer will minimise.
    """
    response = _covariance_whitening(speech, interference, anechoic)
    direct = _direct_path(response, anechoic, _WIDE_SMOOTHING_BINS)
    phase = _phasor(np.sum(response.conj() * direct, axis=-1, keepdims=True))
    return _shrink_to_anechoic(response * phase, anechoic, mpdr, _MAX_SHRINKAGE)


def estimate_equalised_rtf(
    anechoic: np.ndarray, speech: np.ndarray, interference: np.ndarray, mpdr: np.ndarray, iterations: int
) -> np.ndarray:
    """Return an RTF with which the beamformer also undoes much of the colouration by early reflections.

    The arguments are those of `estimate_rtf`. An error in c filters the output, and convolves all impulse responses of
    c v with one filter, which smears them. The true responses are a direct sound and a few later reflections. So the
    `iterations` alternate between making the responses sparse and fitting c to the result:

        u = d sparsify(c v conj(d))
        c = argmin over c of (u - c v)^H G^-1 (u - c v) = v^H G^-1 u / (v^H G^-1 v)

    G is the interference's smoothed coherence, so the fit weights errors most in the directions where the room's sound
    is weakest. Each iteration starts from an extrapolated c, and ends by scaling c to a local mean square of 1, so that
    it cannot shrink to zero or tilt the spectrum.

    This gains most in rooms with a few strong reflections, such as simulated ones, and little in measured rooms.
    """
    response = _covariance_whitening(speech, interference, anechoic)
    direct = _direct_path(response, _with_estimated_tdoas(anechoic, response), 2 * _WIDE_SMOOTHING_BINS)
    trace = np.einsum("kmm->k", interference).real[:, None, None] + 1e-30
    coherence = _smooth((interference / trace).reshape(len(trace), -1), _NARROW_SMOOTHING_BINS)
    projection = distortionless_weights(loaded(coherence.reshape(interference.shape), _FIT_LOADING), response).conj()
    aligned, fit = (np.ascontiguousarray(x.T, np.complex64) for x in (response * direct.conj(), projection * direct))
    factor = previous = _phasor(fit.sum(axis=0))
    for _ in range(iterations):
        previous, factor = factor, (fit * _sparsify(aligned * (factor + _MOMENTUM * (factor - previous)))).sum(axis=0)
        magnitude = np.abs(factor)
        ripple = magnitude / (_smooth(magnitude, _WIDE_SMOOTHING_BINS) + 1e-30) + _RIPPLE_FLOOR
        factor = _phasor(factor) * (ripple / np.sqrt(_smooth(ripple**2, _WIDE_SMOOTHING_BINS)))
    return _shrink_to_anechoic(response * factor[:, None], anechoic, mpdr, _MAX_SHRINKAGE / 2)


def _covariance_whitening(speech: np.ndarray, interference: np.ndarray, anechoic: np.ndarray) -> np.ndarray:
    """Return v of step 1, by a few power iterations that start from the anechoic vector."""
    speech, inverse = loaded(speech, 0), np.linalg.inv(loaded(interference, _WHITENING_LOADING))
    response = anechoic
    for _ in range(_POWER_ITERATIONS):
        response = np.einsum("kmn,kn->km", speech, np.einsum("kmn,kn->km", inverse, response))
        response *= np.sqrt(anechoic.shape[-1]) / np.linalg.norm(response, axis=-1, keepdims=True)
    return response


def _with_estimated_tdoas(anechoic: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Return the anechoic vector with the response's TDOAs, to the nearest sample.

    A wide array sees a curved wavefront, whose TDOAs differ from the far-field ones. Each difference is the peak of the
    envelope of GCC-PHAT with the first microphone (Knapp and Carter, "The generalized correlation method for estimation
    of time delay", 1976).
    """
    error = response * anechoic.conj()
    lags = np.arange(-MAX_LAG_SAMPLES, MAX_LAG_SAMPLES + 1)
    correlation = np.abs(scipy.fft.ifft(_phasor(error * error[:, :1].conj()), 2 * len(error) - 2, axis=0))
    best = lags[np.argmax(correlation[lags] * np.where(lags, 1, FAR_FIELD_PREFERENCE)[:, None], axis=0)]
    return anechoic * np.exp(-1j * np.linspace(0, np.pi, len(error))[:, None] * best)


def _direct_path(response: np.ndarray, anechoic: np.ndarray, smoothing_bins: float) -> np.ndarray:
    """Return the direct path's response d = a phasor(smooth(e conj(e[0]))), where e = v conj(a).

    The product with conj(e[0]) cancels the unknown factor. Phase errors of the array change slowly with frequency and
    survive the smoothing, while those from reflections change quickly and average out.
    """
    error = response * anechoic.conj()
    return anechoic * _phasor(_smooth(error * error[:, :1].conj(), smoothing_bins))


def _sparsify(responses: np.ndarray) -> np.ndarray:
    """Return frequency responses (microphones, bins) with sparser impulse responses. The direct sound is at time 0.

    Each tap gets the Wiener-like gain P / (P + mean of P), and taps well before the direct sound become zero. P sums
    the power of three neighbouring taps. It includes the mean over the microphones, because a reflection reaches them
    all at nearly the same time.
    """
    taps = scipy.fft.irfft(responses)
    power = np.square(np.concatenate([taps[:, -1:], taps, taps[:, :1]], axis=1))
    power += power.sum(axis=0) / len(power)
    power = power[:, :-2] + power[:, 1:-1] + power[:, 2:]
    taps *= power / (power + float(power.sum() / power.size + 1e-30))
    taps[:, taps.shape[1] // 2 : -_PRECURSOR_TAPS] = 0
    return scipy.fft.rfft(taps)


def _shrink_to_anechoic(rtf: np.ndarray, anechoic: np.ndarray, mpdr: np.ndarray, max_shrinkage: float) -> np.ndarray:
    """Return h of step 3 for `rtf` = c v, which is first scaled to a smoothed level of 1 at the first microphone."""
    reference_level = np.sqrt(_smooth(np.abs(rtf[:, :1]) ** 2, _WIDE_SMOOTHING_BINS))
    rtf = rtf / np.maximum(reference_level, MIN_REFERENCE_LEVEL)
    gain = np.abs(np.sum(distortionless_weights(mpdr, anechoic).conj() * rtf, axis=-1, keepdims=True))
    shrinkage = max_shrinkage * _smooth(np.minimum(gain, 1), _NARROW_SMOOTHING_BINS) ** 2
    return shrinkage * anechoic + (1 - shrinkage) * rtf


def _phasor(values: np.ndarray) -> np.ndarray:
    """Return values / |values|, and 1 where a value is zero."""
    values = values + (values == 0)
    return values * (1 / np.abs(values))


def _smooth(values: np.ndarray, deviation_bins: float) -> np.ndarray:
    """Return the Gaussian average over the first axis of (bins,) or (bins, columns), in single precision."""
    values = np.ascontiguousarray(values, np.complex64 if np.iscomplexobj(values) else np.float32)
    columns = values.reshape(len(values), -1).view(np.float32)
    from_nodes, to_nodes = _smoothing_factors(len(values), deviation_bins)
    return (from_nodes @ (to_nodes @ columns)).view(values.dtype).reshape(values.shape)


@cache
def _smoothing_factors(count: int, deviation_bins: float) -> tuple[np.ndarray, np.ndarray]:
    """Return two thin matrices whose product is the Gaussian average (count, count), up to rounding.

    A Gaussian is the convolution of two with half its variance, and nodes half a deviation apart resolve that integral.
    """
    nodes = np.arange(-3, count / deviation_bins + 3, 0.5)
    half = np.exp(-np.minimum((np.arange(count) / deviation_bins - nodes[:, None]) ** 2, 25))
    return (half / (half.sum(axis=1) @ half)).T.astype(np.float32, order="C"), half.astype(np.float32)
