import numpy as np
import pytest
import soundfile

from mwslc_tf import InputError
from mwslc_tf.data import Corpus


def test_any_rate_is_read_and_a_corrupt_file_is_skipped_by_name(tmp_path, rng, caplog):
    soundfile.write(
        tmp_path / "tone.WAV", np.sin(np.arange(48000) * 2 * np.pi * 440 / 48000)[:, None] * [0.5, 0], 48000
    )
    (tmp_path / "broken.flac").write_bytes(b"not audio")
    for _ in ("decoded", "cached"):
        caplog.clear()
        (clip,) = Corpus(tmp_path).draw(rng, 1)
        assert (len(clip), np.abs(np.fft.rfft(clip)).argmax()) == (16000, 440)
        assert "broken.flac" in caplog.text


def test_voices_of_a_scene_come_from_different_speakers(speech_folder, rng):
    assert len({clip.tobytes() for clip in Corpus(speech_folder).draw(rng, 4)}) == 4


def test_a_folder_without_usable_audio_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no audio"):
        Corpus(tmp_path)
    soundfile.write(tmp_path / "silence.wav", np.zeros(16000), 16000)
    with pytest.raises(InputError, match="is usable"):
        Corpus(tmp_path)
