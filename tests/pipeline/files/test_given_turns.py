import json

import numpy as np
import pytest
import soundfile
from support import SQUARE, SQUARE_POSITIONS, conversation, moving_wave, plain_si_sdr

from mwslc_tf import InputError, Separator
from mwslc_tf.backend.diarisation.matching import NumberedTurn
from mwslc_tf.cli.main import main
from mwslc_tf.core.geometry import angular_distance
from mwslc_tf.core.stft import FRAME_RATE, istft, stft
from mwslc_tf.pipeline.given_turns import TurnGates

SPANS = FIRST, SECOND, THIRD = (0.2, 2.2), (1.2, 3.2), (4.4, 5.9)


@pytest.fixture(scope="module")
def talk(voices):
    """Someone at 40 degrees speaks first and last. Someone at 200 degrees overlaps half of the first turn."""
    turns = [(voices[0][:32000], 0.2, 40), (voices[1][:32000], 1.2, 200), (voices[0][24000:], 4.4, 40)]
    return conversation(SQUARE_POSITIONS, 6, turns)


@pytest.fixture(scope="module")
def separator():
    return Separator(SQUARE, beamformer="mvdr")


@pytest.mark.parametrize(
    "owners", ["BAB", "AAA", "ABC", "ABB", "A-A"], ids=["rename", "merge", "split", "reassign", "delete"]
)
def test_each_name_gets_exactly_its_turns(talk, separator, owners):
    audio, references = talk
    indices = {name: [index for index in range(3) if owners[index] == name] for name in set(owners) - {"-"}}
    result = separator.separate(audio, 16000, turns={name: [SPANS[i] for i in indices[name]] for name in indices})
    assert sorted(speaker.name for speaker in result.speakers) == sorted(indices)
    times_s = np.arange(len(audio)) / 16000
    for speaker in result.speakers:
        spans = [SPANS[index] for index in indices[speaker.name]]
        assert speaker.segments == ([(0.2, 3.2), THIRD] if owners == "AAA" else spans)
        assert plain_si_sdr(speaker.audio, references[:, indices[speaker.name]].sum(axis=1)) > 15
        assert not speaker.audio[np.all([(times_s < a - 0.12) | (times_s > b + 0.12) for a, b in spans], axis=0)].any()
    left_out = [(sound.reason, round(sound.azimuth_deg, -1)) for sound in result.left_out]
    assert left_out == ([("not in a given turn", 200)] if "-" in owners else [])


def test_a_walker_is_followed_through_an_overlap_and_an_empty_turn_is_warned_of(voices, separator, caplog):
    audio, _ = conversation(SQUARE_POSITIONS, 4.5, [(voices[1][:24000], 0.8, 270)])
    audio[:48000] += moving_wave(voices[0], SQUARE_POSITIONS, np.linspace(30, 120, 48000))
    turns = {"walker": [(0, 1), (1, 2), (2, 3)], "sitter": [(0.8, 2.3)], "nobody": [(4, 4.4)]}
    found = {one.name: one for one in separator.separate(audio, 16000, turns=turns).speakers}
    assert not found["nobody"].audio.any()
    assert angular_distance(np.array(found["walker"].segment_azimuths_deg), np.array([45, 75, 105])).max() < 12
    assert found["sitter"].azimuth_deg == pytest.approx(270, abs=5)
    assert caplog.messages == ["no speech was found in the turns of 'nobody'; check their times"]


def test_close_microphones_take_turns_too(talk):
    _, references = talk
    people = np.c_[references[:, 0] + references[:, 2], references[:, 1]]
    audio = people + 0.1 * np.roll(people[:, ::-1], 50, axis=0) + np.random.default_rng(0).normal(0, 1e-4, people.shape)
    separate = Separator("close").separate
    result = separate(audio, 16000, turns={"B": [SECOND, THIRD], "A": [FIRST]}, room_tone=True)
    assert [(speaker.name, speaker.channel) for speaker in result.speakers] == [("A", 0), ("B", 1)]
    tracks = np.transpose([speaker.audio for speaker in result.speakers])
    assert plain_si_sdr(tracks, np.c_[references[:, 0], references[:, 1:].sum(axis=1)]).min() > 18
    assert result.room_tone.std() == pytest.approx(1e-4, rel=0.15)
    (left_out,) = separate(audio, 16000, turns={"A": [FIRST, THIRD]}).left_out
    assert (left_out.channel, left_out.reason) == (1, "not in a given turn")


def test_a_fade_makes_no_click_and_two_parts_of_a_turn_join_without_a_seam():
    sine, turn = np.sin(2 * np.pi * 1010 * np.arange(32000) / 16000), NumberedTurn(0, 0.503, 1.497)
    spectrum, gates = stft(sine), TurnGates([turn], [turn._replace(end_s=1), turn._replace(start_s=1)])
    gains = gates.gains(np.arange(len(spectrum)) / FRAME_RATE, [(0, 0, 0), (1, 1, 0)], (2, 1)).sum(axis=1)
    faded = istft(spectrum * gains, len(sine))
    np.testing.assert_allclose(faded[8304:23696], sine[8304:23696], atol=1e-5)
    power = np.abs(np.fft.rfft(faded)) ** 2
    assert power[np.abs(np.fft.rfftfreq(32000, 1 / 16000) - 1010) > 100].sum() < 1e-6 * power.sum()


def test_a_limit_keeps_the_room_and_the_other_speaker_that_far_down(talk, separator):
    audio, references = talk
    (speaker,) = separator.separate(audio, 16000, turns={"A": [FIRST, THIRD]}, max_attenuation_db=20).speakers
    np.testing.assert_allclose(speaker.audio[40000:64000], 0.1 * audio[40000:64000, 0], atol=1e-4)
    assert speaker.audio[72000:].std() == pytest.approx(references[72000:, 2].std(), rel=0.15)
    with pytest.raises(InputError, match="attenuation cannot be -20"):
        separator.separate(audio, 16000, max_attenuation_db=-20)


def test_edits_in_the_results_folder_survive_and_stems_come_and_go(talk, tmp_path):
    soundfile.write(tmp_path / "talk.wav", talk[0], 16000, "FLOAT")
    folder, labels = (
        tmp_path / "out",
        "0.200000\t2.200000\t../Zoë Ng\n1.200000\t3.200000\t议长\n4.400000\t5.900000\t议长\n",
    )
    command = ["separate", str(tmp_path / "talk.wav"), "--array", SQUARE, "-o", str(folder), "--no-post-filter"]
    (tmp_path / "edited.txt").write_text(labels, "utf-8")
    stems = ["--room-tone", "--mixdown", "--track-format", "flac"]
    assert main([*command, "--turns", str(tmp_path / "edited.txt"), *stems]) == 0
    assert (folder / "labels.txt").read_text("utf-8") == labels
    result = json.loads((folder / "result.json").read_text())
    assert {one["name"]: one["file"] for one in result["speakers"]}["../Zoë Ng"] == "speaker_1.flac"
    tone, mix = (soundfile.read(folder / result[stem])[0] for stem in ("room_tone", "mixdown"))
    assert len(tone) == len(mix) == len(talk[0])
    assert tone.std() == pytest.approx(1e-3, rel=0.1)

    edited = b";; my notes\r\n" + (folder / "speakers.rttm").read_bytes().replace("议长".encode(), b"Chair")
    (folder / "speakers.rttm").write_bytes(edited)
    assert main([*command, "--turns", str(folder / "speakers.rttm"), "--overwrite"]) == 0
    assert (folder / "speakers.rttm").read_bytes() == edited
    assert {one["name"] for one in json.loads((folder / "result.json").read_text())["speakers"]} == {
        "../Zoë_Ng",
        "Chair",
    }
    assert {path.name for path in folder.iterdir()} == {
        "speaker_1.wav",
        "speaker_2.wav",
        "speakers.rttm",
        "result.json",
    }


def test_conflicting_options_are_refused(tmp_path, refused):
    soundfile.write(tmp_path / "talk.wav", np.zeros((800, 4)), 16000)
    (tmp_path / "turns.txt").write_text("0\t1\tA\n")
    command = ["separate", tmp_path / "talk.wav", "--array", SQUARE, "-o", tmp_path / "out", "--turns"]
    assert "--turns names 1" in refused(*command, tmp_path / "turns.txt", "--speakers", "2")
    assert "cannot be combined" in refused(*command, tmp_path / "turns.txt", "--direction", "2")
    assert "cannot read" in refused(*command, tmp_path / "missing.rttm")
