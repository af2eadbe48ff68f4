import json

import numpy as np
import pytest
import soundfile

from benchmarks.cli import main
from benchmarks.commands.turns import score_turns, turn_cells
from benchmarks.scene import BenchmarkScene, TruePerson
from benchmarks.scenes.conversations import conversation_scene
from benchmarks.scenes.real_talk import real_conversation
from benchmarks.scenes.room import BenchmarkRoom, MovingSource
from benchmarks.scores import activity
from benchmarks.workers import speakers_of_blocks
from mwslc_tf import InputError, StreamBlock, StreamSpeaker

RATE = 16000


@pytest.mark.parametrize(("method", "sway_m"), [("add_seated", 0.1), ("add_held", 0.0)])
def test_the_quick_ways_to_render_agree_with_the_full_one(rng, method, sway_m):
    room = BenchmarkRoom(rng, np.array([6.0, 5.0, 3.0]), 0.25, np.array([[2.0, 2.0, 1.0], [2.1, 2.0, 1.0]]))
    spectrum = np.fft.rfft(rng.standard_normal(2 * RATE))[: RATE // 2]
    dry = (np.fft.irfft(spectrum, 2 * RATE) * (np.arange(2 * RATE) % RATE > 0.6 * RATE)).astype(np.float32)
    places = np.array([3.0, 3.0, 1.3]) + sway_m * np.sin(np.arange(17) / 16 * 2 * np.pi)[:, None]
    source, image = MovingSource(dry, places, np.tile([0.0, -1.0, 0.0], (17, 1))), np.zeros((2, 2 * RATE), np.float32)
    room._late.gains[:] *= not sway_m  # The two methods put a moving source's late reflections at different places.
    getattr(room, method)(image, source)
    expected = room.render(source)[0].T
    assert np.linalg.norm(image - expected) < 0.02 * np.linalg.norm(expected)


def test_real_talk_keeps_only_what_one_person_says_alone_and_labels_its_sound(tmp_path, rng):
    times, lines, pitches_hz = np.arange(16 * RATE) / RATE, [], (300, 700, 1100)
    audio = 1e-4 * rng.standard_normal(len(times))
    for person, hz in enumerate(pitches_hz):
        is_on = (times >= 5 * person) & (times < 5 * person + 6) & (times % 1 < 0.5)
        audio += 0.1 * np.sin(2 * np.pi * hz * times) * is_on
        lines.append(f"SPEAKER talk 1 {5 * person} 6 <NA> <NA> {person} <NA> <NA>")
    soundfile.write(tmp_path / "talk.flac", audio, RATE)
    (tmp_path / "talk.rttm").write_text("\n".join(lines))
    speeches = real_conversation(rng, tmp_path, 3, 30)
    for number, (hz, phrases) in enumerate(zip(pitches_hz, (5, 4, 5), strict=True), 1):
        speech = speeches[f"talk-{number}"]
        power = np.abs(np.fft.rfft(speech.dry)) ** 2
        assert power[30 * (hz - 100) : 30 * (hz + 100)].sum() > 0.99 * power.sum()
        assert len(speech.segments) == phrases
        assert np.array_equal(activity([speech.segments], 30)[0], speech.dry.reshape(-1, 160).std(axis=1) > 0.1)
        assert set(np.ravel(speech.turns)) <= set(np.ravel(speech.segments))
    with pytest.raises(InputError, match="only 3 people"):
        real_conversation(rng, tmp_path, 4, 30)


def test_a_stream_is_counted_by_its_ids_and_scored_after_following_them():
    def speaker_at(number, active, **others):
        return StreamSpeaker(id=number, azimuth_deg=0.0, active=active, audio=np.ones(1) * active, **others)

    blocks = []
    for second in range(5):
        first = speaker_at(1, second < 2, confidence=0.5 + 0.1 * second)
        later = speaker_at(2, second == 3, confidence=0.9, same_as=1 if second > 3 else None)
        blocks.append(StreamBlock(second, 1, [first, later]))
    (speaker,) = speakers_of_blocks(blocks, 1, 5)
    assert (speaker.segments, speaker.confidences) == ([(0, 2), (3, 4)], [0.6, 0.9])
    assert speaker.track.tolist() == [1, 1, 0, 1, 0]
    turns = [(0, 2), (3, 4), (4.5, 5)]
    scene = BenchmarkScene(np.zeros((5, 2)), None, [TruePerson(segments=turns, turns=turns)], sample_rate=1)
    cells = turn_cells([score_turns([speaker], scene)], is_stream=True)
    assert list(cells.values()) == [3, "33.3", "50.0", "0.0", "0.0", "0 of 1", "1 of 1"]


def test_the_command_scores_a_checkout_and_its_confidences(tmp_path, monkeypatch, capsys, voices):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name, voice in {
        "speech/valid/a": voices[0],
        "more/voices/valid/b": voices[1],
        "noise/ambience": voices[2],
    }.items():
        (tmp_path / name).mkdir(parents=True)
        soundfile.write(tmp_path / name / "0.wav", 0.5 * voice / np.abs(voice).max(), RATE)
    (tmp_path / "mwslc_tf").mkdir()
    (tmp_path / "mwslc_tf" / "__init__.py").write_text(
        "from types import SimpleNamespace as Fake\n"
        "one = Fake(segments=[(0, 4.5), (16.5, 17)], segment_confidences=[0.8, 0.2], azimuth_deg=0, elevation_deg=0)\n"
        "Separator = lambda *_: Fake(locate=lambda *_: [one])\n"
    )
    options = ["--kinds", "whisper", "--limit", "1", "--checkout", str(tmp_path), "--json", str(tmp_path / "rows.json")]
    main(["conversation", str(tmp_path), "--cache", str(tmp_path), *options])
    output = capsys.readouterr().out
    assert "| whisper | 4 | 75.0 | - | 25.0 |" in output
    assert "| 0 to 0.5 | 1 | 20.0 | 0.0 |" in output
    assert "| 0.7 to 0.9 | 1 | 80.0 | 100.0 |" in output
    assert json.loads((tmp_path / "rows.json").read_text())[0]["lost_turns"] == 3
    scene = conversation_scene(tmp_path / "no data is needed", tmp_path, "validation", "whisper", 0)
    for person in scene.people:
        power = np.square(person.reference).reshape(-1, 160).sum(axis=1)
        assert power @ activity([person.segments], scene.seconds)[0] > 0.98 * power.sum()


def test_real_talk_is_kept_out_of_the_validation_split(tmp_path):
    with pytest.raises(SystemExit, match="reporting only; give --split benchmark"):
        main(["conversation", str(tmp_path), "--kinds", "real-quiet"])
    with pytest.raises(InputError, match="reporting only"):
        conversation_scene(tmp_path, tmp_path, "validation", "real-noisy", 0)
