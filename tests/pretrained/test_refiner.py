import json

import numpy as np
import soundfile
from support import SQUARE, SQUARE_POSITIONS, pinned, plain_si_sdr, plane_wave

from mwslc_tf import Separator
from mwslc_tf.cli.main import main


def noisy_voice(rng, voices):
    return (plane_wave(voices[0], SQUARE_POSITIONS, 70) + rng.normal(0, 0.04, (48000, 4))).astype(np.float32)


def track(audio, **settings):
    return Separator(SQUARE, **settings).separate(audio, 16000, speakers=1).speakers[0].audio


def test_it_removes_noise_that_no_beamformer_can_and_keeps_the_level(rng, voices):
    audio = noisy_voice(rng, voices)
    filtered, linear = track(audio), track(audio, post_filter=False)
    assert [plain_si_sdr(filtered, voices[0]), plain_si_sdr(linear, voices[0])] == pinned([8.7, 3.0])
    filtered_db, linear_db = 20 * np.log10(np.stack([filtered, linear]) @ voices[0] / (voices[0] @ voices[0]))
    assert abs(filtered_db - linear_db) < 1
    assert abs(20 * np.log10(filtered.std() / voices[0].std())) < 2.3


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


def test_it_does_not_harm_a_clean_dry_voice(rng, voices):
    audio = plane_wave(voices[0], SQUARE_POSITIONS, 70) + rng.normal(0, 5e-5, (48000, 4))
    refined = track(audio)
    assert plain_si_sdr(refined, voices[0]) == pinned(27.0)
    assert abs(20 * np.log10(refined.std() / voices[0].std())) < 0.6  # It measures 0.52 dB.


def test_it_invents_no_speech_in_a_pause(rng, voices):
    audio = plane_wave(voices[0] * (np.arange(48000) < 24000), SQUARE_POSITIONS, 70)
    audio += plane_wave(voices[1], SQUARE_POSITIONS, 130) + rng.normal(0, 0.005, audio.shape)
    refined, linear = (
        Separator(SQUARE, post_filter=flag).separate(audio, 16000, directions=[70, 130]).speakers[0].audio[26400:]
        for flag in (True, False)
    )
    assert refined.std() < linear.std() / 100
    assert refined.reshape(-1, 800).std(axis=1).max() < voices[0].std() / 1000
