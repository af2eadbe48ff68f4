"""Reading, checking and resampling audio, as (samples, channels)."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import soundfile
from numpy.typing import ArrayLike

from mwslc_tf.errors import InputError
from mwslc_tf.geometry import MicrophoneArray
from mwslc_tf.stft import SAMPLE_RATE

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 8_000, 384_000


def read_audio(path: Path) -> tuple[np.ndarray, int]:
    """A file's float32 samples (samples, channels) and its rate in Hz."""
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {cause}; give the path of an audio file")
    try:
        with path.open("rb") as file:
            audio, sample_rate = soundfile.read(file, dtype="float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        cause = error.error_string.rstrip(".") or "damaged data"
        raise InputError(f"cannot decode {path} ({cause}); convert it to WAV or FLAC") from error
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); check its permissions") from error
    return audio, sample_rate


def read_mono(path: Path) -> np.ndarray:
    """A file's first channel at the processing rate, (samples,)."""
    audio, sample_rate = read_audio(path)
    return resample(audio[:, 0], sample_rate, SAMPLE_RATE)


def resample(audio: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    """Change the rate along the first axis, without delay."""
    if from_rate == to_rate:
        return audio
    from scipy.signal import resample_poly  # slow to import, and most recordings do not need it

    ratio = Fraction(to_rate, from_rate)
    return resample_poly(audio, ratio.numerator, ratio.denominator, axis=0, window=("kaiser", 8.0))


def checked_rate(sample_rate: float) -> int:
    """The rate as a whole number of Hz."""
    is_number = isinstance(sample_rate, int | float | np.integer | np.floating)
    if not (is_number and MIN_SAMPLE_RATE <= sample_rate <= MAX_SAMPLE_RATE and sample_rate == int(sample_rate)):
        raise InputError(
            f"the sample rate is {sample_rate!r}; give a whole number of Hz from {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE}"
        )
    return int(sample_rate)


def microphone_signals(audio: ArrayLike, array: MicrophoneArray) -> np.ndarray:
    """The array's channels of `audio` as finite float32 (samples, microphones). Integers are scaled to [-1, 1)."""
    samples = np.asarray(audio)
    if samples.dtype.kind not in "fiu" or samples.ndim not in (1, 2):
        raise InputError(f"the audio is {samples.dtype} of shape {samples.shape}; give real (samples, channels)")
    if samples.size == 0:
        raise InputError("the recording has no samples; check how it was recorded or cut")
    samples = _select_channels(samples.reshape(len(samples), -1), array)
    if samples.dtype.kind != "f":
        limits = np.iinfo(samples.dtype)
        half_range = (limits.max - limits.min + 1) / 2
        samples = (samples - (limits.min + half_range)) / half_range
    with np.errstate(over="ignore"):
        samples = samples.astype(np.float32, copy=False)
    if not np.isfinite(samples).all():
        sample, microphone = np.argwhere(~np.isfinite(samples))[0]
        channel = microphone if array.channels is None else array.channels[microphone]
        raise InputError(
            f"the recording holds NaN or infinity, first at sample {sample} of channel {channel}; "
            "replace such samples with zeros or export it again"
        )
    return samples


def _select_channels(samples: np.ndarray, array: MicrophoneArray) -> np.ndarray:
    length, channels = samples.shape
    needed = len(array) if array.channels is None else max(array.channels) + 1
    if channels == 1:
        raise InputError(f"the recording is mono; give one channel for each of the array's {len(array)} microphones")
    if channels > max(length, needed) and (length == needed or (array.channels and length > needed)):
        raise InputError(f"the audio has shape {samples.shape}, channels first; transpose it to (samples, channels)")
    if array.channels is not None:
        if channels < needed:
            raise InputError(
                f"the array reads channel {needed - 1}, but the recording has only channels 0 to {channels - 1}; "
                'correct the array\'s "channels", which count from zero'
            )
        return samples[:, list(array.channels)]
    if channels != needed:
        cure = ', or list the microphones\' "channels" in an array file' if channels > needed else ""
        raise InputError(
            f"the recording has {channels} channels, but the array has {needed} microphones; "
            f"give the array that made the recording{cure}"
        )
    return samples
