"""Measure each channel's level over the whole recording, to find two faults that a short excerpt cannot show.

They are a microphone that stops working, and a channel that is too early or too late to be aligned. Both tests are this
project's own. They use the level envelope L[m, t]: the median magnitude of channel m between about 300 and 1,500 Hz in
the 64 ms step t, in dB. That band holds speech, but little of an unplugged input's hum and hiss, and the median ignores
clicks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from mwslc_tf.preprocessing.thresholds import THRESHOLDS

DEAD_BELOW_DB = 30.0
MAX_OFFSET_S = 0.5  # A channel that is further out of step is left out, and not aligned.
_BAND_RATE, _STEP_SAMPLES = 2000, 128
_DIGITAL_SILENCE_DB = -200.0  # This is relative to speech.
_WORKING_WITHIN_DB = 20.0  # A channel that comes this near to the level of speech works.
_SPEECH_SPREAD_DB = 4.0  # From its 10th to its 90th percentile, the level of steady noise spreads over about 2.3 dB.
_DROPOUT_STEPS, _MIN_RECOVERY_S = 8, 2.0  # A microphone that fails again within this time has not come back.
_STEPS_PER_SECOND = round(_BAND_RATE / _STEP_SAMPLES)


@dataclass(frozen=True)
class Dropout:
    """A time in which one channel's microphone does not work. The end is infinite if it never comes back."""

    channel: int
    start_s: float
    end_s: float


class EnvelopeMeter:
    """Measures the level envelopes of consecutive blocks. It keeps about 0.5 MB for each channel and hour."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self._decimation = round(sample_rate / _BAND_RATE)
        self._step_s = self._decimation * _STEP_SAMPLES / sample_rate
        self._remainder = np.zeros((0, channels), np.float32)
        self._magnitudes, self._means = [self._remainder], [self._remainder]

    def add(self, block: np.ndarray) -> None:
        """Consume the next finite (samples, channels)."""
        samples = np.concatenate([self._remainder, block])
        whole = len(samples) - len(samples) % (self._decimation * _STEP_SAMPLES)
        self._remainder = samples[whole:].copy()
        groups = samples[:whole].T.astype(float, order="C").reshape(-1, self._decimation)
        low_passed = (groups @ np.ones(self._decimation)).reshape(
            samples.shape[1], -1, _STEP_SAMPLES
        ) / self._decimation
        steps = np.sort(np.abs(np.diff(low_passed)))  # Sorting first makes the median twice as fast.
        self._magnitudes.append((np.median(steps, axis=-1) / 2).T.astype(np.float32))
        self._means.append(low_passed.mean(axis=-1).T.astype(np.float32))

    def envelopes(self) -> "LevelEnvelopes":
        """Return the envelopes of all whole steps so far."""
        levels_db = 20 * np.log10(np.concatenate(self._magnitudes).T + np.finfo(np.float32).tiny)
        return LevelEnvelopes(levels_db, np.concatenate(self._means).T, self._step_s)


@dataclass(frozen=True, eq=False)
class LevelEnvelopes:
    """The level in dB and the mean sample of every channel in every step, each (channels, steps)."""

    levels_db: np.ndarray
    means: np.ndarray
    step_s: float

    def unalignable_channels(self, channels: Sequence[int]) -> dict[int, float]:
        """Return the seconds by which each of these channels is late, if that is beyond `MAX_OFFSET_S`."""
        scores, lags = self.lags(channels)
        is_beyond = (scores > THRESHOLDS["unalignable"]) & (self.step_s * (np.abs(lags) - 0.5) > MAX_OFFSET_S)
        return {channels[index]: float(self.step_s * lags[index]) for index in np.flatnonzero(is_beyond).tolist()}

    def lags(self, channels: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return each channel's score, and the steps by which it follows the channel that is in step with most others.

        The lag is the peak of the normalised cross-correlation of the levels' changes. The score is that peak, less the
        correlation without a lag, and less three standard deviations of chance.
        """
        levels_db = np.maximum(self._relative_db(channels), -DEAD_BELOW_DB)
        if len(levels_db) < 2 or levels_db.shape[1] < _STEPS_PER_SECOND:
            return np.full(len(levels_db), -1.0), np.zeros(len(levels_db), int)
        changes = levels_db[:, 2:] - levels_db[:, :-2]
        changes /= np.linalg.norm(changes, axis=1, keepdims=True) + 1e-9
        reference = (changes @ changes.T > 0.5).sum(axis=1).argmax()
        size = scipy.fft.next_fast_len(2 * changes.shape[1], real=True)
        reference_spectrum, (scores, lags) = (
            scipy.fft.rfft(changes[reference], size).conj(),
            np.zeros((2, len(changes))),
        )
        for row, change in enumerate(changes):
            correlation = scipy.fft.irfft(scipy.fft.rfft(change, size) * reference_spectrum, size)
            scores[row] = correlation.max() - max(correlation[0], 0) - 3 / np.sqrt(len(change))
            lags[row] = (correlation.argmax() + size // 2) % size - size // 2
        return scores, lags.astype(int)

    def dropouts(self, channels: Sequence[int]) -> list[Dropout]:
        """Return the times in which one of these channels is dead while another picks up speech."""
        dropouts: list[Dropout] = []
        for score, new in self.quiet_spells(channels):
            if score > THRESHOLDS["dropout"]:
                last = dropouts[-1] if dropouts else None
                if last and last.channel == new.channel and new.start_s - last.end_s < _MIN_RECOVERY_S:
                    new = replace(new, start_s=dropouts.pop().start_s)
                dropouts.append(new)
        return dropouts

    def quiet_spells(self, channels: Sequence[int]) -> Iterator[tuple[float, Dropout]]:
        """Yield the times in which a channel stays below the level of speech and another does not, with their scores.

        The score is the deficit against the loudest channel that lasts for half a second in all, in units of the two's
        usual difference. That unit is small in an array, and large if each talker has their own microphone. The
        envelopes are aligned first, because a channel that is merely late is also silent at the start of each turn.
        """
        levels_db = self._relative_db(channels)
        if len(levels_db) < 2 or levels_db.shape[1] < _STEPS_PER_SECOND:
            return
        (scores, lags), steps = self.lags(channels), np.arange(levels_db.shape[1])
        sources = steps + (lags * (scores > THRESHOLDS["unalignable"]))[:, None]
        is_recorded = (sources >= 0) & (sources < len(steps))
        levels_db = np.take_along_axis(levels_db, sources.clip(0, steps[-1]), axis=1)
        second_db, loudest_db = np.sort(levels_db, axis=0)[-2:]
        for level_db, recorded, channel in zip(levels_db, is_recorded, channels, strict=True):
            others_db = np.where(level_db == loudest_db, second_db, loudest_db)
            yield from self._quiet_spells_of(channel, level_db, np.where(recorded, others_db, level_db))

    def offset_while_working(self, channel: int, dropouts: Sequence[Dropout]) -> float:
        """Return a channel's DC offset in the steps in which it works and has sound."""
        times_s = self.step_s * (np.arange(self.means.shape[1]) + 0.5)
        is_counted = self.levels_db[channel] > self.levels_db.min()
        for dropout in dropouts:
            is_counted &= (dropout.channel != channel) | (times_s < dropout.start_s) | (times_s > dropout.end_s)
        return float(self.means[channel, is_counted].sum(dtype=float) / max(is_counted.sum(), 1))

    def _relative_db(self, channels: Sequence[int]) -> np.ndarray:
        """Return these channels' levels relative to speech, which is the typical channel's loudest second.

        A channel that never gets as loud is taken to have a lower gain, and is raised.
        """
        levels_db = self.levels_db[list(channels)]
        seconds = levels_db.shape[1] // _STEPS_PER_SECOND
        if not (seconds and len(channels)):
            return levels_db
        by_second = levels_db[:, : seconds * _STEPS_PER_SECOND].reshape(len(levels_db), seconds, -1)
        best_db = np.percentile(by_second, 75, axis=2).max(axis=1)
        has_speech = best_db > best_db.max() - DEAD_BELOW_DB
        speech_db = np.percentile(best_db[has_speech], 50, method="lower")
        return levels_db - np.where(has_speech, np.minimum(best_db, speech_db), speech_db)[:, None]

    def _quiet_spells_of(
        self, channel: int, level_db: np.ndarray, others_db: np.ndarray
    ) -> Iterator[tuple[float, Dropout]]:
        """Yield a channel's `quiet_spells` from its level and that of the loudest other channel, both (steps,).

        Unless the channel is digitally silent, the other must vary meanwhile, or else a buzz on one channel would make
        the rest seem dead in every pause.
        """
        works, deficit_db = level_db > -_WORKING_WITHIN_DB, others_db - level_db
        usual_db = np.median(np.abs(deficit_db[works])) if works.any() else 0.0
        unit_db = _SPEECH_SPREAD_DB + min(usual_db, _WORKING_WITHIN_DB)
        for first, stop in np.flatnonzero(np.diff(~works, prepend=False, append=False)).reshape(-1, 2).tolist():
            missed = first + np.flatnonzero(others_db[first:stop] > -_WORKING_WITHIN_DB)
            if len(missed) < _DROPOUT_STEPS:
                continue
            is_speech = np.ptp(np.percentile(others_db[missed], [10, 90])) > _SPEECH_SPREAD_DB
            if is_speech or np.median(level_db[missed]) < _DIGITAL_SILENCE_DB:
                lasting_db = float(np.sort(deficit_db[missed])[-_DROPOUT_STEPS])
                # The spell can begin or end in a pause, so it is trimmed to where the channel is the quieter one.
                lacking = first + np.flatnonzero(deficit_db[first:stop] >= min(lasting_db, DEAD_BELOW_DB) / 2)
                start_s = max(0.0, self.step_s * float(lacking[0] - 1))
                end_s = self.step_s * float(lacking[-1] + 2) if stop < len(works) else np.inf
                yield lasting_db / unit_db, Dropout(channel, start_s, end_s)
