"""Cut the masked channels of a stream of close microphones into utterances."""

from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from mwslc_tf.core.results import Utterance
from mwslc_tf.pipeline.utterances import ACTIVITY_HOLD_S, LEAD_S, LOOK_BACK_S, GrowingUtterance, onset_s

_LEAST_SOUND_S = 0.12  # Less of a channel's own sound, such as a click, opens no utterance.


class _Block(NamedTuple):
    start: int
    audio: np.ndarray
    is_present: np.ndarray


class CloseUtterances:
    """Takes all channels of the stream's blocks, so that it has a person's sound from before they were found."""

    def __init__(self, sample_rate: int) -> None:
        self._sample_rate, self._samples = sample_rate, 0
        self._blocks: deque[_Block] = deque()
        self._open: dict[int, GrowingUtterance] = {}
        self._ended_at: dict[int, int] = defaultdict(int)
        self._channels: list[int] = []

    def add(self, audio: np.ndarray, presence: np.ndarray, channels: list[int]) -> list[Utterance]:
        """Take (samples, channels) with the `presence` (channels,) of their own sound, and return what that finishes.

        `channels` are those that have a person, in the order of the ids.
        """
        self._blocks.append(_Block(self._samples, audio, presence > 0.5))
        newcomers, self._channels = channels[len(self._channels) :], list(channels)
        self._samples += len(audio)
        while self._blocks[0].start < self._samples - (LOOK_BACK_S + LEAD_S) * self._sample_rate:
            self._blocks.popleft()
        now_s, finished = self._samples / self._sample_rate, []
        for channel in channels:
            is_speaking = self._blocks[-1].is_present[channel] or channel in newcomers
            if channel in self._open:
                self._open[channel].extend(audio[:, channel].copy())
            elif is_speaking:
                self._try_to_open(channel, now_s)
            if (growing := self._open.get(channel)) is None:
                continue
            if is_speaking:
                growing.active_until_s = now_s + ACTIVITY_HOLD_S
            if growing.has_ended(now_s):
                finished.append(self._finish(channel))
            elif growing.needs_cut(now_s):
                start = growing.start
                finished.append(self._described(channel, start, growing.cut()))
        return finished

    def flush(self) -> list[Utterance]:
        """Return the utterances that are still open."""
        return [self._finish(channel) for channel in list(self._open)]

    def _try_to_open(self, channel: int, now_s: float) -> None:
        """Open an utterance at the onset of the channel's sound, if there has been enough of it since."""
        rate, blocks = self._sample_rate, [block for block in self._blocks if block.start >= self._ended_at[channel]]
        start_s = onset_s(now_s, [block.start / rate for block in blocks if block.is_present[channel]]) - LEAD_S
        blocks = [block for block in blocks if block.start / rate >= start_s]
        if sum(len(block.audio) for block in blocks if block.is_present[channel]) >= _LEAST_SOUND_S * rate:
            self._open[channel] = GrowingUtterance(blocks[0].start, rate)
            self._open[channel].extend(np.concatenate([block.audio[:, channel] for block in blocks]))

    def _finish(self, channel: int) -> Utterance:
        growing = self._open.pop(channel)
        self._ended_at[channel] = round(growing.active_until_s * self._sample_rate)
        return self._described(channel, growing.start, growing.finish(self._ended_at[channel]))

    def _described(self, channel: int, start: int, audio: np.ndarray) -> Utterance:
        return Utterance(
            id=self._channels.index(channel) + 1,
            start_s=start / self._sample_rate,
            end_s=(start + len(audio)) / self._sample_rate,
            azimuth_deg=np.nan,
            audio=audio,
            channel=channel,
        )
