"""Whisper (Radford et al., "Robust speech recognition via large-scale weak supervision", 2023) in faster-whisper."""

import copy
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.extras import install_hint
from mwslc_tf.core.resampling import resample
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.core.threads import allowed_threads
from mwslc_tf.outputs.transcript import TimedWord
from mwslc_tf.transcription.whisper_files import model_folder

_PEAK = 0.5  # Whisper's features depend on the level, so all clips get the same one.
_SHORTEST_REST_S = 2.0


class WhisperRecogniser:
    """A function from audio to its text and timed words, which runs Whisper on the CPU with 8-bit weights.

    `model` is a size such as "tiny", a name on the Hugging Face Hub, or a folder, in the format of Transformers or of
    CTranslate2. `language` is a code such as "en", or None to detect it. This needs the `transcribe` extra.
    """

    def __init__(self, model: str | os.PathLike[str] = "openai/whisper-small", language: str | None = None) -> None:
        try:
            import ctranslate2
            import faster_whisper

            folder = model_folder(os.fspath(model))
        except ModuleNotFoundError as error:
            raise InputError(f"transcribing with Whisper needs {error.name}; {install_hint('transcribe')}") from error
        ctranslate2.set_random_seed(0)  # Whisper samples when its first attempt fails, and runs should be repeatable.
        try:
            self._model = faster_whisper.WhisperModel(
                str(folder), device="cpu", compute_type="int8", cpu_threads=allowed_threads()
            )
        except MemoryError:
            raise
        except Exception as error:  # The tokenizer's library raises no narrower type.
            raise InputError(f"cannot load the Whisper model in {folder} ({error}); get it again") from error
        # A transcript records the name, and may be sent to others, so it leaves out where a folder is.
        self.name = Path(model).resolve().name if Path(model).is_dir() else os.fspath(model)
        self.language = None if language is None else language.lower().replace("_", "-").partition("-")[0]
        if self.language not in (None, *(known := self._model.supported_languages)):
            raise InputError(f"{self.name} knows no language {language!r}; give one of {', '.join(sorted(known))}")
        if len(known) == 1:
            self.language = known[0]

    def __call__(self, audio: np.ndarray, sample_rate: int = SAMPLE_RATE) -> tuple[str, list[TimedWord]]:
        """Return the text of audio (samples,), and its words with their times. Both are empty if nobody speaks."""
        text, words = "", []
        if (speech := _speech_or_none(audio, sample_rate)) is not None:
            segments, _ = self._model.transcribe(
                speech, self.language, without_timestamps=True, word_timestamps=True, condition_on_previous_text=False
            )
            for segment in segments:
                text += segment.text
                words += [TimedWord(word.word.strip(), float(word.start), float(word.end)) for word in segment.words]
                # Decoding goes on after the last word, and would invent words for a short rest that holds none.
                if len(speech) / SAMPLE_RATE - segment.end < _SHORTEST_REST_S:
                    break
        return (text.strip(), words) if any(map(str.isalnum, text)) else ("", [])

    def for_language_of(self, clips: Sequence[np.ndarray]) -> Self:
        """Return a recogniser that keeps to the likeliest language of these clips at 16 kHz, unless one was given."""
        if self.language is not None:
            return self
        votes: dict[str, float] = defaultdict(float)
        for clip in clips:
            if (speech := _speech_or_none(clip, SAMPLE_RATE)) is not None:
                for language, probability in self._model.detect_language(speech)[2]:
                    votes[language] += probability * len(speech)
        settled = copy.copy(self)
        settled.language = max(votes, key=votes.__getitem__, default=None)
        return settled


def _speech_or_none(audio: np.ndarray, sample_rate: int) -> np.ndarray | None:
    """Return audio at Whisper's rate and level, or None if faster-whisper's speech detector finds no speech in it.

    Whisper writes sentences for noise, and a segment can be mere noise if it was given or has no confidence.
    """
    from faster_whisper.vad import get_speech_timestamps

    samples = np.nan_to_num(np.asarray(audio, np.float32), posinf=0, neginf=0)
    if samples.ndim != 1:
        raise InputError(f"the recogniser takes one channel, (samples,), but the audio has the shape {samples.shape}")
    if not samples.any():
        return None
    speech = resample(samples / np.abs(samples).max() * _PEAK, sample_rate, SAMPLE_RATE)
    return speech if get_speech_timestamps(speech) else None
