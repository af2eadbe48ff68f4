import json
import runpy

import numpy as np
import soundfile
from support import ROOT, SQUARE, SQUARE_POSITIONS, plain_si_sdr, plane_wave

from mwslc_tf import Separator
from mwslc_tf.backend.beamforming.post_filter import gains
from mwslc_tf.cli.main import main
from mwslc_tf.runtime.model import load_model


def noisy_voice(rng, voices):
    return (plane_wave(voices[0], SQUARE_POSITIONS, 70) + rng.normal(0, 0.04, (48000, 4))).astype(np.float32)


def track(audio, **settings):
    return Separator(SQUARE, **settings).separate(audio, 16000, speakers=1).speakers[0].audio


def test_it_removes_noise_that_no_beamformer_can_and_keeps_the_level(rng, voices):
    audio = noisy_voice(rng, voices)
    filtered, linear = track(audio), track(audio, post_filter=False)
    assert plain_si_sdr(filtered, voices[0]) > plain_si_sdr(linear, voices[0]) + 2
    filtered_db, linear_db = 20 * np.log10(np.stack([filtered, linear]) @ voices[0] / (voices[0] @ voices[0]))
    assert abs(filtered_db - linear_db) < 1
    assert abs(20 * np.log10(filtered.std() / voices[0].std())) < 3


def test_the_papers_beamformer_has_none(rng, voices):
    audio = noisy_voice(rng, voices)[:16000]
    np.testing.assert_array_equal(track(audio, beamformer="mvdr"), track(audio, beamformer="mvdr", post_filter=False))


def test_the_command_turns_it_off_and_says_so(rng, voices, tmp_path):
    audio = noisy_voice(rng, voices)[:16000]
    soundfile.write(tmp_path / "a.wav", audio, 16000, "FLOAT")
    options = ["--array", SQUARE, "-o", str(tmp_path / "out"), "--speakers", "1", "--no-post-filter"]
    assert main(["separate", str(tmp_path / "a.wav"), *options]) == 0
    written = soundfile.read(tmp_path / "out" / "speaker_1.wav")[0]
    np.testing.assert_allclose(written, track(audio, post_filter=False), atol=1e-5)
    assert json.loads((tmp_path / "out" / "result.json").read_text())["post_filter"] is False


def test_numpy_gives_the_gains_of_the_keras_model_that_the_script_fits(sampler):
    script, model = runpy.run_path(str(ROOT / "training" / "fit_post_filter.py")), load_model("steered")
    scenes = [script["examples"](np.random.default_rng(seed), sampler, model) for seed in range(2)]
    rows = np.concatenate([part for scene in scenes for part in scene])
    fitted = script["fitted"](rows, epochs=1)
    weights = fitted.get_weights()
    found = gains(list(rows[:3000, :-1].T.reshape(-1, 50, 60)), list(zip(weights[::2], weights[1::2], strict=True)))
    np.testing.assert_allclose(found.ravel(), fitted(rows[:3000, :-1]).numpy().ravel(), atol=1e-5)
