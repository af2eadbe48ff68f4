"""pyroomacoustics' separators and localisers, and nara_wpe. Each is told the true count. Audio is at 16 kHz."""

from dataclasses import dataclass, replace

import numpy as np
import pyroomacoustics as pra
from nara_wpe.wpe import wpe_v8
from scipy.signal import ShortTimeFFT, get_window

from mwslc_tf.core.geometry import SPEED_OF_SOUND, MicrophoneArray
from mwslc_tf.core.stft import SAMPLE_RATE

SEPARATORS = tuple(prefix + name for prefix in ("", "WPE + ") for name in ("AuxIVA", "ILRMA", "FastMNMF2"))
LOCALISERS = ("SRP-PHAT", "NormMUSIC")


@dataclass(frozen=True)
class Settings:
    """What can be chosen. Each peer reads its own part."""

    frame: int = 1024
    iterations: int = 30
    components: int = 8
    source_model: str = "laplace"
    wpe_taps: int = 10
    wpe_delay: int = 2
    band_hz: tuple[int, int] = (300, 7000)


def alternatives(peer: str, settings: Settings) -> list[list[Settings]]:
    """For each of a peer's settings in turn, the values worth trying."""
    if peer in LOCALISERS:
        choices: dict = {"frame": (256, 512, 1024), "band_hz": ((300, 3500), (300, 7000), (1000, 7000))}
    else:
        choices = {"frame": (512, 1024, 2048, 4096)}
        choices |= {"source_model": ("laplace", "gauss")} if peer.endswith("AuxIVA") else {"components": (2, 8, 16)}
        choices |= {"wpe_taps": (5, 10, 20), "wpe_delay": (1, 2, 3)} if peer.startswith("WPE") else {}
        choices["iterations"] = (30, 100)  # last, as it triples the cost of every later trial
    return [[replace(settings, **{name: value}) for value in values] for name, values in choices.items()]


def separate(peer: str, audio: np.ndarray, count: int, settings: Settings) -> list[np.ndarray]:
    """Tracks at the first microphone. AuxIVA and ILRMA give one per microphone, of which scoring picks the best."""
    np.random.seed(0)  # noqa: NPY002 - pyroomacoustics draws from the global generator
    audio = audio.astype(float) * 0.1 / audio.std()  # FastMNMF2's floors and start assume about this level
    if peer.startswith("WPE"):
        transform = _transform(512)
        dry = wpe_v8(transform.stft(audio.T).swapaxes(0, 1), taps=settings.wpe_taps, delay=settings.wpe_delay)
        audio = transform.istft(dry.swapaxes(0, 1), k1=len(audio)).T
    transform = _transform(settings.frame)
    spectrum = np.ascontiguousarray(transform.stft(audio.T).T)  # (frames, bins, microphones)
    if peer.endswith("AuxIVA"):
        separated = pra.bss.auxiva(spectrum, n_iter=settings.iterations, model=settings.source_model)
    elif peer.endswith("ILRMA"):
        separated = pra.bss.ilrma(spectrum, n_iter=settings.iterations, n_components=settings.components)
    else:
        separated = pra.bss.fastmnmf2(spectrum, count, settings.iterations, settings.components)
    return list(transform.istft(separated.T, k1=len(audio)).astype(np.float32))


def locate(peer: str, audio: np.ndarray, array: MicrophoneArray, count: int, settings: Settings) -> list[float]:
    """The azimuths in degrees of the `count` highest peaks, or of as many as there are."""
    method = pra.doa.algorithms["SRP" if peer == "SRP-PHAT" else "NormMUSIC"]
    grid = np.radians(array.azimuth_grid())
    sources = count if peer == "SRP-PHAT" else min(count, len(array) - 1)  # MUSIC needs a noise subspace
    locator = method(array.centred[:, :2].T, SAMPLE_RATE, settings.frame, SPEED_OF_SOUND, sources, azimuth=grid)
    locator.locate_sources(_transform(settings.frame).stft(audio.T.astype(float)), freq_range=list(settings.band_hz))
    values = locator.grid.values  # its own peak search would join the two ends of a line's half circle
    padded = np.pad(values, 1, "wrap" if len(grid) == 360 else "reflect")
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return (np.degrees(grid[peaks[np.argsort(-values[peaks])[:count]]]) % 360).tolist()


def _transform(frame: int) -> ShortTimeFFT:
    """Unnormalised: FastMNMF2 loses 4 dB on a scaled-down spectrum."""
    return ShortTimeFFT(get_window("hann", frame), frame // 4, SAMPLE_RATE)
