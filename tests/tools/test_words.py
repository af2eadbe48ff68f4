import sys

import numpy as np
import pytest
import soundfile
from support import SQUARE_POSITIONS, babble, complex_noise, conversation, plain_si_sdr

from benchmarks.cli import main
from benchmarks.commands import words
from benchmarks.scene import BenchmarkScene, TruePerson
from benchmarks.scenes import scripted
from benchmarks.scenes.scripted import PEOPLE, samples, schedule, scripted_meeting, scripts
from benchmarks.scores import overlap_share
from benchmarks.words import gss
from benchmarks.words.transcripts import COMMANDS, best_clips, meeting_texts, windows
from benchmarks.words.utterances import last_sound_s, waits_row
from mwslc_tf import Utterance
from mwslc_tf.core.geometry import MicrophoneArray

RATE = 16000
NEEDS_MEETEVAL = "needs meeteval, of the words extra"


class FakeRecogniser:
    """Stands in for a recogniser. It says which of some known voices a clip is most like."""

    def __init__(self, voices):
        self.voices, self.clips = voices, 0

    def __call__(self, clip):
        self.clips += 1
        return max(self.voices, key=lambda text: self.likeness(clip, self.voices[text]))

    def likeness(self, clip, voice):
        return np.fft.irfft(np.fft.rfft(clip, 8 * RATE) * np.fft.rfft(voice[::-1], 8 * RATE)).max()


@pytest.fixture
def meeting(voices):
    audio, references = conversation(SQUARE_POSITIONS, 3.5, [(voices[0][:32000], 0, 200), (voices[1][:32000], 1.5, 40)])
    people = [
        TruePerson(reference.astype(np.float32), [utterance[:2]], utterances=[utterance])
        for reference, utterance in zip(references.T, [(0.0, 2.0, "GOOD MORNING"), (1.5, 3.5, "HELLO")], strict=True)
    ]
    return BenchmarkScene(audio, MicrophoneArray(SQUARE_POSITIONS), people)


@pytest.fixture
def recogniser(voices):
    return FakeRecogniser({"Good morning": voices[0][:32000], "Hello": voices[1][:32000]})


def test_scripts_use_no_utterance_twice_and_give_everyone_under_30_seconds(rng):
    lengths_s = {f"{voice}-1-{number}": rng.uniform(2, 20) for voice in range(20) for number in range(20)}
    found = scripts(lengths_s)
    assert len({name for script in found for name in script}) == sum(map(len, found))
    for script, count in zip(found, PEOPLE, strict=True):
        speakers = np.array([name.split("-")[0] for name in script])
        totals_s = [np.sum([lengths_s[name] for name in script], where=speakers == one) for one in set(speakers)]
        assert len(totals_s) == count
        assert 14 < min(totals_s) <= max(totals_s) < 30
    with pytest.raises(ValueError, match="needs 5 speakers"):
        scripts({"1-1-1": 3.0})


def test_turns_overlap_as_promised_but_never_with_the_same_person(rng):
    people, lengths_s = [0, 1, 1, 2, 0, 3, 4, 2, 3, 4], rng.uniform(3, 12, 10)
    starts_s = np.array(schedule(rng, people, list(lengths_s), [[(0, length)] for length in lengths_s]))
    times = np.arange(0, 120, 0.01)[:, None]
    speaks = (times >= starts_s) & (times < starts_s + lengths_s)
    assert 0.249 < np.sum(speaks.sum(axis=1) > 1) / np.sum(speaks.any(axis=1)) < 0.401
    assert (speaks @ np.eye(5)[people]).max() == 1


def test_a_meeting_holds_each_utterance_whole_at_its_turn(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(scripted, "PEOPLE", (2,))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    clips = {name: 0.1 * np.convolve(rng.standard_normal(RATE), np.hanning(40) / 8) for name in ("1-1-1", "2-1-1")}
    files = {f"benchmark/LibriSpeech/dev-clean/{name}.flac": clip for name, clip in clips.items()}
    for name, clip in {**files, "noise/ambience/rain.flac": babble(rng, 3 * RATE)}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(tmp_path / name, clip, RATE)
    (tmp_path / "benchmark/transcripts.txt").write_text("".join(f"{name} SAYS {name}\n" for name in clips))
    found = scripted_meeting(tmp_path, tmp_path / "cache", 0)
    assert 0.25 <= overlap_share(found.segments, found.seconds) <= 0.4
    assert len(found.people) == 2
    for person in found.people:
        ((start_s, end_s, text),) = person.utterances
        direct, clip = person.reference[samples(start_s, end_s)], clips[text.split()[1]]
        assert np.correlate(direct, clip[:-100]).max() > 0.95 * np.linalg.norm(direct) * np.linalg.norm(clip)


def test_the_guided_mixture_follows_its_equations(rng):
    observed, is_active = complex_noise(rng, 3, 60).astype(complex), np.arange(60) % [[2], [3], [1]] == 0
    unit = (observed / np.linalg.norm(observed, axis=0)).T
    posteriors, shapes = is_active / is_active.sum(axis=0), [np.eye(3)] * 3

    def distance(vector, shape):
        return (vector.conj() @ np.linalg.solve(shape, vector)).real

    for guide in (is_active, is_active, True):  # Ito, Araki and Nakatani's updates, frame by frame
        shapes = [
            3 * sum(p * np.outer(z, z.conj()) / distance(z, shape) for p, z in zip(row, unit, strict=True)) / row.sum()
            for row, shape in zip(posteriors, shapes, strict=True)
        ]
        densities = np.array([[1 / np.linalg.det(one).real / distance(z, one) ** 3 for z in unit] for one in shapes])
        posteriors = guide * posteriors.mean(axis=1, keepdims=True) * densities
        posteriors /= posteriors.sum(axis=0)
    assert gss.guided_masks(observed, is_active, iterations=2) == pytest.approx(posteriors)


def test_the_beamformer_passes_its_target_at_unit_gain_and_cancels_the_other(rng):
    steering, sources = np.exp(2j * np.pi * rng.random((1, 4, 2))), complex_noise(rng, 2, 400)
    is_target = np.arange(400) < 200
    observed = steering @ (sources * [is_target, ~is_target]) + 0.01 * complex_noise(rng, 1, 4, 400)
    output = np.abs(gss.beamformed(observed, is_target[None].astype(float))[0])
    assert output == pytest.approx(np.abs(sources[0]) * is_target, abs=0.08)


def test_gss_separates_the_overlap(meeting):
    tracks = gss.separate(meeting)
    found, said, mixed = (
        np.abs(np.fft.rfft(one[24000:32000], axis=0)) for one in (tracks.T, meeting.references, meeting.audio[:, :1])
    )
    assert np.all(plain_si_sdr(found, said) > plain_si_sdr(mixed, said) + 3)  # of magnitudes: the reference varies


def test_a_turn_is_taken_from_the_track_that_holds_it(meeting):
    tracks = [meeting.first_microphone, *meeting.references.T[::-1]]
    for person in meeting.people:
        assert np.array_equal(best_clips(person, tracks), [person.reference[samples(*person.segments[0])]])
        assert not windows(best_clips(person, []))


def test_a_command_is_recognised_at_the_true_turns_and_in_its_own_segments(meeting, recogniser, tmp_path):
    said = ["Good morning", "Hello"]
    assert meeting_texts(meeting, COMMANDS["linear"], recogniser, tmp_path / "results") == (said, said[::-1])
    assert meeting_texts(meeting, "direct", recogniser, tmp_path / "unused") == (said, None)


def test_turns_are_packed_without_loss(rng):
    clips = [rng.random(seconds * RATE) for seconds in (10, 20, 1, 62)]
    packed = windows([np.zeros(RATE), *clips])
    assert [round(len(window) / RATE) for window in packed] == [30, 22, 21, 21]
    assert np.array_equal(np.concatenate(packed), np.concatenate(clips))


def test_cpwer_counts_swapped_missed_and_surplus_tracks():
    pytest.importorskip("meeteval", reason=NEEDS_MEETEVAL)
    from benchmarks.words.errors import count_errors

    said, at_turns = ["a b c", "d e"], ["a x c", ""]
    errors = count_errors(said, at_turns, ["d e", "y z", "a b"])
    assert (list(errors.words), list(errors.at_true_turns), list(errors.in_cpwer)) == ([3, 2], [1, 2], [2, 1])
    assert list(count_errors(said, at_turns, ["d e"]).in_cpwer) == [3, 0]
    assert list(count_errors(said, at_turns, []).in_cpwer) == [3, 2]


def test_the_interval_is_paired(rng):
    pytest.importorskip("meeteval", reason=NEEDS_MEETEVAL)
    from benchmarks.words.errors import difference

    difficulty, margin = rng.uniform(10, 60, 400), rng.normal(2, 1, 400)
    expected = margin.mean() + np.array([0, -1.96, 1.96]) * margin.std() / 20
    assert difference(difficulty + margin, difficulty, np.full(400, 100)) == pytest.approx(expected, abs=0.01)


def test_the_tool_runs_each_system_once_unless_asked_again(meeting, recogniser, tmp_path, monkeypatch, capsys):
    pytest.importorskip("meeteval", reason=NEEDS_MEETEVAL)
    monkeypatch.setattr(words, "scripted_meeting", lambda *_: meeting)
    monkeypatch.setattr(words, "WhisperRecogniser", lambda *_: recogniser)
    arguments = ["words", str(tmp_path), "--cache", str(tmp_path), "--limit", "1", "--systems", "direct"]
    arguments += ["--commands", f"live='{sys.executable}' -m mwslc_tf stream"]
    clip_counts = []
    for more in ([], [], ["--again", "direct"]):
        main(arguments + more)
        clip_counts.append(recogniser.clips)
    assert clip_counts == [4 + 2, 6, 6 + 2]
    assert "| live | 1 of 1 | 0.0 | - | 0.0 | - |" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="--commands cannot use"):
        main([*arguments, "../live=true"])


def test_utterances_are_recognised_one_by_one_and_wait_from_their_persons_last_sound(meeting, recogniser, tmp_path):
    said = ["Good morning", "Hello"]
    assert meeting_texts(meeting, "utterances", recogniser, tmp_path / "results") == (said, said)
    assert waits_row([tmp_path])["Utterances"] == 2
    utterance = Utterance(id=1, start_s=1, end_s=2.5, azimuth_deg=0, audio=meeting.references[RATE:40000, 0])
    assert last_sound_s(utterance, meeting) == 2
