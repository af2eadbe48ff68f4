"""Separate close microphones causally, while learning who uses them and how much they bleed."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from mwslc_tf.backend.close.levels import LevelMeter, NativeIstft, NativeStft
from mwslc_tf.backend.close.masks import DISTINCT_PRESENCE, BleedMasker, ChannelMasks
from mwslc_tf.backend.close.people import BleedModel, LevelSample, find_sources, fit_bleed
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.results import StreamBlock, StreamSpeaker
from mwslc_tf.inputs.channels import finite_channels
from mwslc_tf.pipeline.close.signals import check_channel_count
from mwslc_tf.pipeline.close.speech import speech_probability
from mwslc_tf.pipeline.close.utterances import CloseUtterances
from mwslc_tf.runtime.small_networks import SmallNetworks

_HEARD_FRAMES = 24  # The speech detector gets this many of the latest frames.
_FEWEST_FRAMES, _LEAST_PROBABILITY = 3, 0.7  # A new person needs this much distinct sound among them.
_HOLD_FRAMES = 8  # A person stays active for this long.
_LONGEST_WAIT_FRAMES, _RAREST_FIT_FRAMES = 16, 128
_LOUDEST = 1e9  # A larger sample would overflow the powers.


@dataclass(frozen=True, eq=False)
class _Frame:
    """Holds a frame's `spectrum` and `noise` (bins, channels), and its `masks` by the model as it was then."""

    number: int
    spectrum: np.ndarray
    noise: np.ndarray
    masks: ChannelMasks


class _People:
    """Masks a stream's frames, and lists in `since` the first frame of each channel that proved to have a person."""

    def __init__(self, stft: NativeStft, channels: int, reduces_noise: bool, networks: SmallNetworks) -> None:
        self._stft, self._networks, self._meter = stft, networks, LevelMeter(stft.band_starts)
        self._sample = LevelSample(len(stft.band_starts), channels, forgets=True)
        self._masker = BleedMasker(stft, fit_bleed(self._sample.levels(), {}), reduces_noise)
        self._spectra: deque[np.ndarray] = deque(maxlen=_HEARD_FRAMES)
        self._own_frames = np.zeros(channels, int)  # These count the latest unbroken run of each channel's own sound.
        self._frames = self._fitted_at = self._tries = 0
        self.since: dict[int, int] = {}

    @property
    def model(self) -> BleedModel:
        """Return the latest model of the bleed."""
        return self._masker.model

    def add(self, spectrum: np.ndarray) -> _Frame:
        """Learn from the next frame (bins, channels), and return it with its masks.

        The model is fitted again soon when a channel without a person has its own sound, and otherwise more seldom.
        """
        power, noise, levels = self._meter(spectrum[None])
        self._sample.add(levels)
        self._spectra.append(spectrum)
        masks = self._masker(power, noise)
        self._frames, self._own_frames = self._frames + 1, (self._own_frames + 1) * (masks.presence[0] > 0.5)
        candidates = [one for one in np.flatnonzero(self._own_frames >= 2).tolist() if one not in self.since]
        wait = min((self._frames - max(self.since.values(), default=0)) // 4, _RAREST_FIT_FRAMES)
        if candidates:
            wait = min(wait, 1 + self._tries // 4, _LONGEST_WAIT_FRAMES)
        if self._frames - self._fitted_at >= wait:
            self._fitted_at, self._tries = self._frames, self._tries + 1 if candidates else self._tries // 4
            levels = self._sample.levels()
            self._masker.model = fit_bleed(levels, find_sources(levels, kept=self.since))
            candidates = [one for one in candidates if one in self._masker.model.sources]
            if candidates and noise.any():  # Until the noise is known, all sound seems to be someone's own.
                self._accept_speakers(candidates, noise)
        return _Frame(self._frames - 1, spectrum, noise, masks)

    def _accept_speakers(self, candidates: list[int], noise: np.ndarray) -> None:
        """Mask the latest frames again with the new model, and accept the channels that still have speech in them."""
        spectrum = np.array(self._spectra)
        masks, presence = BleedMasker(self._stft, self._masker.model)(np.abs(spectrum) ** 2, noise)
        for channel in candidates:
            if np.sum(presence[:, channel] > DISTINCT_PRESENCE) >= _FEWEST_FRAMES:
                own = np.flatnonzero(presence[:, channel] > 0.5)
                masked = spectrum[..., [channel]] * masks[..., [channel]]
                if speech_probability(masked, self._stft.frame_rate, self._networks)[own].mean() >= _LEAST_PROBABILITY:
                    self.since[channel], self._tries = self._frames - len(spectrum) + int(own[0]) - 1, 0


class CloseStream:
    """Does the work of `Stream` for close microphones. The first block of audio settles the number of channels."""

    def __init__(
        self, sample_rate: int, delay_s: float, reduces_noise: bool, networks: SmallNetworks, utterances: bool = False
    ) -> None:
        self._sample_rate, self._reduces_noise, self._networks = sample_rate, reduces_noise, networks
        self._stft, self._istft, self._channels = NativeStft(sample_rate, 0), NativeIstft(), 0
        self._delay_frames = round(delay_s * self._stft.frame_rate)
        self.latency_s = (2 + self._delay_frames) / self._stft.frame_rate
        self._waiting: deque[_Frame] = deque()
        self._presences: deque[np.ndarray] = deque(maxlen=_HOLD_FRAMES)
        self._order: list[int] = []  # These are the people's channels, in the order of their ids.
        self._received = self._emitted = 0
        self._utterances = CloseUtterances(sample_rate) if utterances else None

    def push(self, samples: np.ndarray) -> list[StreamBlock]:
        """Return the blocks that these float32 samples (samples, channels) complete. Bad input changes nothing."""
        channels = samples.shape[1]
        check_channel_count(channels)
        if self._channels not in (0, channels):
            raise InputError(f"this block has {channels} channels, but the stream began with {self._channels}")
        samples = finite_channels(samples, range(channels), self._received).clip(-_LOUDEST, _LOUDEST)
        if not self._channels:
            self._channels, self._stft = channels, NativeStft(self._sample_rate, channels)
            self._people = _People(self._stft, channels, self._reduces_noise, self._networks)
            self._delayed_masker = BleedMasker(self._stft, self._people.model, self._reduces_noise)
        self._received += len(samples)
        return self._process(self._stft.push(samples))

    def flush(self) -> list[StreamBlock]:
        """Return the remaining blocks."""
        blocks = self._process(self._stft.flush()) if self._channels else []
        while self._waiting:
            blocks += self._blocks(self._waiting.popleft())
        if self._utterances is not None and blocks:
            blocks[-1].utterances.extend(self._utterances.flush())
        return blocks

    def _process(self, spectrum: np.ndarray) -> list[StreamBlock]:
        blocks = []
        for frame in spectrum:
            self._waiting.append(self._people.add(frame))
            if len(self._waiting) > self._delay_frames:
                blocks += self._blocks(self._waiting.popleft())
        return blocks

    def _masks(self, frame: _Frame) -> ChannelMasks:
        """Return a frame's masks. Those of a delayed one are made anew, with what has been learnt since."""
        if not self._delay_frames:
            return frame.masks
        self._delayed_masker.model = self._people.model
        return self._delayed_masker(np.abs(frame.spectrum[None]) ** 2, frame.noise)

    def _blocks(self, frame: _Frame) -> list[StreamBlock]:
        """Return the two blocks of about 16 ms that this frame completes."""
        self._order += [
            one for one, since in self._people.since.items() if since <= frame.number and one not in self._order
        ]
        (mask,), (own,) = self._masks(frame)
        self._presences.append(own)
        presence, blocks = np.max(self._presences, axis=0).tolist(), []
        for part in np.array_split(self._istft.push((frame.spectrum * mask)[None]), 2):
            if len(part := part[: self._received - self._emitted]):
                speakers = [
                    StreamSpeaker(
                        id=number,
                        azimuth_deg=np.nan,
                        active=presence[channel] > 0.5,
                        audio=part[:, channel].copy(),
                        confidence=presence[channel] if presence[channel] > 0.5 else 0.0,
                        channel=channel,
                    )
                    for number, channel in enumerate(self._order, 1)
                ]
                finished = [] if self._utterances is None else self._utterances.add(part, own, self._order)
                blocks.append(StreamBlock(self._emitted, len(part), speakers, utterances=finished))
                self._emitted += len(part)
        return blocks
