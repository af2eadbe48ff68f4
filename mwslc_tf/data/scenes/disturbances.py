"""The noise in a conversation: brief events, lasting sounds from one direction, and the background."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import fftconvolve

from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.data.corpus import Corpus
from mwslc_tf.data.scenes import synthetic_sounds
from mwslc_tf.data.scenes.distributions import BackgroundDistribution, NoiseDistribution, Range, choose
from mwslc_tf.data.scenes.phrases import BLOCK, Phrases, faded, levels_db
from mwslc_tf.data.scenes.scene import Background
from mwslc_tf.data.scenes.sounds import Sounds, excerpt, filtered, random_equaliser, random_level
from mwslc_tf.data.scenes.voice_effects import low_pass

_LOOP_SAMPLES = 20 * SAMPLE_RATE  # A lasting sound repeats after this many samples, which saves time.
_EVENT_SOURCE_SAMPLES = 6 * SAMPLE_RATE
_EVENTS = NoiseDistribution({"unsteady": 0.88, "calls": 0.06, "tones": 0.06}, most_speed=1.3, colour_db=3.0)
_MACHINES = NoiseDistribution({"recorded": 0.55, "steady": 0.33, "mains": 0.12}, colour_db=4.0)
# A room adds about 4 dB to speech, so these lie 5 to 14, 14 to 25, and 25 to 50 dB below what the microphones hear.
_AMBIENCE_DB = {(-10.0, -1.0): 0.3, (-21.0, -10.0): 0.4, (-46.0, -21.0): 0.3}
_BACKGROUND = BackgroundDistribution(
    ambience_kinds={"recorded": 0.4, "steady": 0.6},
    hiss_db={(-70, -35): 0.9, (-35, -18): 0.1},
    hiss_bass_share=0.3,
    buzz_share=0.04,
    late_start_share=0.0,
)


@dataclass(frozen=True, eq=False)
class Disturbances:
    """Draws float32 noises (samples,), at levels relative to `SPEECH_RMS`. Synthetic ones stand in for recordings."""

    speech: Corpus
    noises: Sequence[Corpus]
    music: Corpus | None
    samples: int

    def events(self, rng: np.random.Generator) -> np.ndarray:
        """Return 1 to about 12 events a minute from one source, such as knocks, barks or spells of typing."""
        if rng.random() < (0.2 if self.noises else 0.7):
            source = synthetic_sounds.knocks(rng, _EVENT_SOURCE_SAMPLES)
        else:
            source = self._sounds(rng, _EVENT_SOURCE_SAMPLES).point_noise(rng, _EVENTS)
        power = 10 ** (levels_db(source).astype(float) / 10)
        source = source * (random_level(rng, -14, 10) / np.sqrt(np.sum(power**2) / power.sum()))
        signal, usual_s = np.zeros(self.samples, np.float32), 0.2 * 15 ** rng.random()
        for _ in range(1 + rng.poisson(rng.uniform(0, 12) * self.samples / SAMPLE_RATE / 60)):
            length = round(usual_s * rng.uniform(0.5, 2) * SAMPLE_RATE)
            first = max(0, BLOCK * rng.choice(len(power), p=power / power.sum()) - length // 4)
            event, start = faded(source[first : first + length]), rng.integers(self.samples)
            signal[start : start + len(event)] += event[: self.samples - start] * 10 ** (rng.normal(0, 3) / 20)
        return signal

    def lasting(self, rng: np.random.Generator, level_db: Range) -> np.ndarray:
        """Return music, a fan, a hum or any recorded noise. At times it is switched on or off in the scene."""
        samples = min(self.samples, _LOOP_SAMPLES)
        if rng.random() >= 0.4:
            sound = self._sounds(rng, samples).point_noise(rng, _MACHINES)
        elif self.music is not None and rng.random() < 0.75:
            (clip,) = self.music.draw(rng, 1)
            clip = np.roll(clip, rng.integers(len(clip)))
            sound = excerpt(clip, samples, 1.25 ** rng.uniform(-1, 1), random_equaliser(rng, 4.0))
        else:
            sound = synthetic_sounds.music(rng, samples)
        signal = self._looped(rng, sound, level_db)
        if rng.random() < 0.25:
            ramp = (np.arange(self.samples, dtype=np.float32) - rng.uniform(0.2, 0.8) * self.samples) / BLOCK
            signal *= np.clip(int(rng.choice([-1, 1])) * ramp, 0, 1)
        return signal

    def background(
        self, rng: np.random.Generator, bystanders: Sequence[Sequence[np.ndarray]], is_in_car: bool
    ) -> Background:
        """Return hiss and diffuse noise 5 to 50 dB down, or louder rumble. Babble needs the clips of `bystanders`."""
        samples, level_db = min(self.samples, _LOOP_SAMPLES), choose(rng, _AMBIENCE_DB)
        has_rumble = rng.random() < (0.8 if is_in_car else 0.1)
        wanted = replace(_BACKGROUND, ambience_db=level_db, rumble_share=float(has_rumble))
        background = self._sounds(rng, samples).background(rng, wanted, has_ambience=rng.random() < 0.92)
        ambience, buzz = background.ambience, background.buzz
        if ambience is not None and has_rumble:
            ambience = self._looped(rng, ambience, (-12, 12 if is_in_car else 6))
        elif ambience is not None:
            is_babble = bool(bystanders) and rng.random() < 0.2
            ambience = self._looped(rng, _babble(rng, bystanders, samples) if is_babble else ambience, level_db)
        return replace(background, ambience=ambience, buzz=buzz if buzz is None else np.resize(buzz, self.samples))

    def _sounds(self, rng: np.random.Generator, samples: int) -> Sounds:
        return Sounds(self.speech, self.noises[int(rng.integers(len(self.noises)))] if self.noises else None, samples)

    def _looped(self, rng: np.random.Generator, sound: np.ndarray, level_db: Range) -> np.ndarray:
        gain = random_level(rng, *level_db) / max(sound.std(), 1e-9)
        return np.resize((sound * gain).astype(np.float32), self.samples)


def _babble(rng: np.random.Generator, speakers: Sequence[Sequence[np.ndarray]], samples: int) -> np.ndarray:
    """Return 4 to 12 voices at once, from far away in a reverberant room."""
    total = np.zeros(samples, np.float32)
    for speaker in rng.integers(len(speakers), size=rng.integers(4, 13)):
        voice = np.resize(Phrases(rng, speakers[speaker]).take(samples), samples)
        total += np.roll(voice, rng.integers(samples)) * rng.uniform(0.5, 1)
    tail = rng.standard_normal(SAMPLE_RATE // 2, np.float32) * np.geomspace(
        1, 0.003, SAMPLE_RATE // 2, dtype=np.float32
    )
    return filtered(fftconvolve(total, tail, "same"), low_pass(rng.uniform(800, 4000)))
