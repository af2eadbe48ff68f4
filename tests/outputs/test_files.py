import itertools
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

from mwslc_tf import Location
from mwslc_tf.outputs.documents import rttm
from mwslc_tf.outputs.folder import recover, replacing_results
from mwslc_tf.outputs.wav import WavWriter


def test_a_wav_file_is_playable_while_it_grows(tmp_path, rng):
    samples = 3 * rng.standard_normal(9000, np.float32)
    with WavWriter(tmp_path / "a.wav", 8000, silence=5) as writer:
        writer.write(samples)
        assert soundfile.info(tmp_path / "a.wav").frames == 9005
        writer.write(samples[:7])
    np.testing.assert_array_equal(wavfile.read(tmp_path / "a.wav")[1], np.r_[np.zeros(5), samples, samples[:7]])


def test_a_wav_file_stays_valid_past_four_gigabytes(tmp_path):
    with WavWriter(tmp_path / "a.wav", 48000, silence=2**30 - 100) as writer:  # a sparse file
        writer.write(np.arange(200.0))
    info = soundfile.info(tmp_path / "a.wav")
    assert (info.format, info.frames) == ("RF64", 2**30 + 100)
    np.testing.assert_array_equal(soundfile.read(tmp_path / "a.wav", start=-3)[0], [197, 198, 199])
    (tmp_path / "a.wav").unlink()


def test_rttm_has_ten_fields_in_the_order_of_time():
    assert rttm("my talk", [Location(10, [(2.0, 3.5)]), Location(90, [(0.25, 1.0)])]) == (
        "SPEAKER my_talk 1 0.250 0.750 <NA> <NA> speaker_2 <NA> <NA>\n"
        "SPEAKER my_talk 1 2.000 1.500 <NA> <NA> speaker_1 <NA> <NA>\n"
    )


@pytest.mark.parametrize("moves", range(6))
def test_a_kill_at_any_move_leaves_one_whole_set(tmp_path, monkeypatch, moves):
    old = {
        "result.json": '{"report": "report.html"}',
        "report.html": "old",
        "speaker_1.wav": "old",
        "speaker_2.wav": "old",
    }
    new = {"result.json": "{}", "speaker_1.wav": "new"}
    for name, text in old.items():
        (tmp_path / name).write_text(text)
    counter, replace = itertools.count(), Path.replace

    def mortal(path, target):
        if next(counter) == moves:
            raise SystemExit
        return replace(path, target)

    def write():
        with replacing_results(tmp_path) as staging:
            for name, text in new.items():
                (staging / name).write_text(text)

    monkeypatch.setattr(Path, "replace", mortal)
    with pytest.raises(SystemExit):
        write()
    assert sorted(path.read_text() for path in tmp_path.rglob("*.*") if path.is_file()) == sorted(
        [*old.values(), *new.values()]
    )
    recover(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == new
