import json

import numpy as np
import pytest
import soundfile
from support import SQUARE, SQUARE_POSITIONS, conversation, pinned, plain_si_sdr

from mwslc_tf import InputError, Separator, backend
from mwslc_tf.cli.main import main


@pytest.fixture(scope="module")
def scene(voices):
    return conversation(SQUARE_POSITIONS, 3, [(voices[0], 0, 40), (voices[1], 0, 155)])


@pytest.mark.parametrize("beamformer", ["mvdr", "wpd"])
def test_the_analysis_and_the_backend_give_the_separators_tracks(scene, beamformer):
    audio, separator = scene[0], Separator(SQUARE, beamformer=beamformer, post_filter=False)
    seen = separator.analyse(audio, 16000)
    np.testing.assert_allclose(seen.spectrum, backend.stft(audio - audio.mean(axis=0)), atol=1e-4)
    assert seen.likelihood.shape == (len(seen.spectrum), len(seen.azimuths_deg))
    assert seen.azimuths_deg[seen.likelihood[:, :100].sum(axis=0).argmax()] == pytest.approx(40, abs=1)
    angles = np.transpose([(one.azimuth_deg, one.elevation_deg) for one in seen.locations])
    settings = {"direct_masks": seen.direct_masks} if beamformer == "wpd" else {}
    by_hand = getattr(backend, beamformer)(
        seen.spectrum, seen.masks, backend.steering_vectors(SQUARE, *angles), **settings
    )
    tracks = np.transpose([one.audio for one in separator.separate(audio, 16000).speakers])
    assert plain_si_sdr(backend.istft(by_hand, len(audio)), tracks).min() > 40  # Only rounding differs.


def test_silence_has_masks_for_nobody_unless_directions_are_given():
    separator, silence = Separator(SQUARE), np.zeros((4000, 4))
    assert separator.analyse(silence, 16000).masks.shape == (17, 257, 0)
    assert [one.audio.any() for one in separator.separate(silence, 16000, directions=[10, 90]).speakers] == [False] * 2


@pytest.mark.parametrize(("seconds", "si_sdr_db"), [(3, 18.75), (31, 17.75)])
def test_directions_give_exactly_those_talkers_in_that_order(scene, seconds, si_sdr_db):
    audio, references = (np.pad(part, ((0, 16000 * (seconds - 3)), (0, 0))) for part in scene)
    speakers = Separator(SQUARE).separate(audio, 16000, directions=[155, 40, -70]).speakers
    assert [one.azimuth_deg for one in speakers] == pytest.approx([155, 40, 290], abs=1e-3)
    assert [bool(one.segments) for one in speakers] == [True, True, False]
    assert plain_si_sdr(np.transpose([one.audio for one in speakers[1::-1]]), references).min() == pinned(si_sdr_db)


def test_the_command_takes_directions(scene, tmp_path):
    soundfile.write(tmp_path / "a.wav", scene[0][:16000], 16000)
    arguments = ["--array", SQUARE, "--direction", "-205", "-o", str(tmp_path / "out")]
    assert main(["separate", str(tmp_path / "a.wav"), *arguments]) == 0
    assert [one["azimuth_deg"] for one in json.loads((tmp_path / "out/result.json").read_text())["speakers"]] == [155]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"directions": []}, "give 1 to 12 azimuths"),
        ({"directions": [np.nan]}, "NaN"),
        ({"directions": [[10, 20]]}, r"shape \(1, 2\)"),
        ({"directions": [10], "speakers": 2}, "leave out --speakers"),
        ({"directions": [60, 300]}, "cannot tell the directions 60 and 300 apart"),
    ],
)
def test_wrong_directions_are_named(scene, settings, cause):
    with pytest.raises(InputError, match=cause):
        Separator("linear:4:0.05").separate(scene[0], 16000, **settings)
