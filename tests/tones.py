"""Results in which tones stand for words, and a recogniser that reads them."""

import json

import numpy as np
import soundfile
from scipy.ndimage import find_objects, label, maximum_filter1d

WORDS = {"one": 300, "two": 500, "three": 700, "four": 900, "phantom": 1100}
WORD_S = 0.4


def track(seconds, said, rate=16000):
    """Digital silence, with a tone for each (word, start in seconds)."""
    audio = np.zeros(round(seconds * rate), np.float32)
    for word, start_s in said:
        tone = 0.1 * np.sin(2 * np.pi * WORDS[word] * np.arange(round(WORD_S * rate)) / rate)
        audio[round(start_s * rate) :][: len(tone)] = tone
    return audio


def hear_words(audio):
    """Return the text and the timed words of audio at 16 kHz."""
    assert audio.dtype == np.float32
    assert audio.shape <= (30 * 16000,)
    words = []
    for (span,) in find_objects(label(maximum_filter1d(np.abs(audio), 64) > 0.05)[0]):
        hertz = np.abs(np.fft.rfft(audio[span], 16000)).argmax()
        words.append((min(WORDS, key=lambda word: abs(WORDS[word] - hertz)), span.start / 16000, span.stop / 16000))
    return " ".join(word for word, *_ in words), words


def hear_text(audio):
    return hear_words(audio)[0]


def write_results(folder, seconds, speakers, rate=16000, suffix="wav", **details):
    """Each speaker is a dict with the words that they `said`, and any keys of result.json. A word is a segment."""
    folder.mkdir(exist_ok=True)
    entries = []
    for number, speaker in enumerate(speakers, 1):
        entry = {"file": f"speaker_{number}.{suffix}", "azimuth_deg": None, **speaker}
        said = entry.pop("said")
        soundfile.write(folder / entry["file"], track(seconds, said, rate), rate)
        entries.append({"segments": [[start_s, start_s + WORD_S] for _, start_s in said], **entry})
    result = {"format": "mwslc-result", "version": 1, "recording": "talk.wav", **details, "speakers": entries}
    (folder / "result.json").write_text(json.dumps(result))
    return folder
