"""These tests run the real openai/whisper-tiny. It is downloaded once, into the usual cache of Hugging Face."""

import json
import shutil

import huggingface_hub.constants  # Importing it now fixes its cache, before the tests get a private XDG_CACHE_HOME.
import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly
from tones import write_results

from mwslc_tf import InputError
from mwslc_tf.cli.main import main
from mwslc_tf.transcription import WhisperRecogniser, whisper_files

MODEL = "openai/whisper-tiny"


@pytest.fixture(scope="module")
def original():
    try:
        return whisper_files.downloaded(MODEL)
    except InputError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="module")
def whisper(original):
    return WhisperRecogniser("tiny", "en-GB")


@pytest.fixture
def results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_results(tmp_path / "results", 1, [])


@pytest.fixture
def no_hub(monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)


def test_speech_is_transcribed_and_noise_is_not(original, no_hub, results, voices, rng):
    """The third speaker is noise from a release that gave no confidences."""
    spans = [[1, 4], [2, 5], [0, 3]]
    write_results(results, 6, [{"said": [], "segments": [span]} for span in spans])
    for number, audio in enumerate([0.01 * voices[1], voices[2], rng.normal(0, 0.1, 48000)], 1):
        padded = np.pad(audio, (16000 * spans[number - 1][0], 16000))
        soundfile.write(results / f"speaker_{number}.wav", padded, 16000, "FLOAT")
    assert main(["transcribe", "results", "--recogniser", MODEL]) == 0
    transcript = json.loads((results / "transcript.json").read_text())
    first, second = transcript["turns"]
    assert "over a low flame until they turn" in first["text"]
    assert "bright and windy" in second["text"]
    assert (transcript["language"], transcript["recogniser"], first["overlaps"]) == ("en", MODEL, [2])
    assert not transcript["estimated_word_times"]


def test_word_times_follow_a_pause(whisper, voices):
    # The voice that begins with a whole word goes first. On some processors, the tiny model skips a cut-off opening.
    audio = np.concatenate([voices[2], np.zeros(16000), voices[1]])
    words = {word.text: word for word in whisper(resample_poly(audio, 3, 1), 48000)[1]}
    assert 0.5 < words["bright"].start_s < words["bright"].end_s < 2
    assert 4.5 < words["flame"].start_s < words["flame"].end_s < 6


def test_silence_and_hum_hold_no_words(whisper):
    for audio in (np.zeros(0), np.zeros(16000), np.ones(3), np.sin(0.03 * np.arange(48000))):
        assert whisper(audio) == ("", [])
    with pytest.raises(InputError, match="takes one channel"):
        whisper(np.ones((100, 2)))


def test_half_precision_weights_in_shards_are_converted(original, tmp_path, voices):
    """The large models are stored like this."""
    from safetensors.numpy import load_file, save_file

    weights = {name: value.astype(np.float16) for name, value in load_file(original / "model.safetensors").items()}
    for number, half in enumerate(("model.encoder", "model.decoder"), 1):
        shard = {name: value for name, value in weights.items() if name.startswith(half)}
        save_file(shard, tmp_path / f"model-{number:05}-of-00002.safetensors")
    for name in ("config.json", "tokenizer.json"):
        shutil.copy(original / name, tmp_path)
    assert "low flame" in WhisperRecogniser(tmp_path, "en")(voices[1])[0]


def test_a_folder_in_either_format_is_a_model(original, whisper, no_hub, tmp_path, voices):
    converted = whisper_files.model_folder(str(original))
    assert converted == whisper_files.model_folder(MODEL)
    copied = WhisperRecogniser(shutil.copytree(converted, tmp_path / "mine"), "en")
    assert copied.name == "mine"
    assert "low flame" in copied(voices[1])[0]
    with pytest.raises(InputError, match="knows no language 'klingon'; give one of af, "):
        WhisperRecogniser(converted, "klingon")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("nobody/no-such-model", "cannot download the recogniser nobody/no-such-model"),
        ("./models/mine", "is not a folder; give --recogniser"),
        ("results", "is not a Whisper model with config.json"),
    ],
)
def test_one_line_says_how_to_get_a_model(results, no_hub, refused, model, message):
    assert message in refused("transcribe", "results", "--recogniser", model)


@pytest.mark.parametrize(
    ("weights", "kind", "message"),
    [
        ("model.safetensors", "bert", "holds no Whisper model"),
        ("model.safetensors", "whisper", "cannot convert the Whisper model"),
        ("model.bin", "whisper", "cannot load the Whisper model"),
    ],
)
def test_a_damaged_model_is_named(results, refused, weights, kind, message):
    for name in ("config.json", "tokenizer.json"):
        (results / name).write_text(json.dumps({"model_type": kind}))
    (results / weights).write_bytes(bytes(4))
    assert message in refused("transcribe", "results", "--recogniser", "results")
