import json

import numpy as np
import pytest
import soundfile
from support import DEMO_ARRAY, DEMO_MIXTURE, pinned, plain_si_sdr, stream_tracks, streamed

from mwslc_tf import Stream
from mwslc_tf.cli.main import main
from mwslc_tf.evaluation.datasets import open_sets


def evaluate(tmp_path, *arguments):
    assert main(["evaluate", *map(str, arguments), "--json", str(tmp_path / "scores.json")]) == 0
    return {name: one["summary"] for name, one in json.loads((tmp_path / "scores.json").read_text())["sets"].items()}


def test_recordings_are_scored_against_their_labels(tmp_path, capsys):
    (tmp_path / "room").mkdir()
    (tmp_path / "room" / "a.flac").write_bytes(DEMO_MIXTURE.read_bytes())
    entries = [{"file": "room/a.flac", "array": DEMO_ARRAY, "azimuths_deg": one} for one in ([40, 155, 280], [40, 170])]
    (tmp_path / "recordings.json").write_text(json.dumps(entries))
    summary = evaluate(tmp_path, tmp_path)["room"]
    assert summary["precision_percent"] == pytest.approx(100 * 4 / 6)
    assert (summary["recall_percent"], summary["right_count_percent"], summary["si_sdr_gain_db"]) == (80, 50, None)
    assert ["Recall,", "%", "80.0"] in [line.split() for line in capsys.readouterr().out.splitlines()]


def test_a_librimix_row_is_rendered_and_scored(tmp_path, demo_audio):
    for folder in ("metadata", "reverb_params", "LibriSpeech"):
        (tmp_path / folder).mkdir()
    soundfile.write(tmp_path / "LibriSpeech" / "a.flac", demo_audio[:48000, 0], 16000)
    soundfile.write(tmp_path / "LibriSpeech" / "b.flac", demo_audio[40000:, 3], 16000)
    (tmp_path / "metadata" / "libri2mix_test.csv").write_text(
        "mixture_ID,source_1_path,source_1_gain,source_2_path,source_2_gain\na_b,a.flac,1,b.flac,0.8\n"
    )
    (tmp_path / "reverb_params" / "libri2mix_test.csv").write_text(
        "room_x,room_y,room_z,mic1_x,mic2_x,mic3_x,mic4_x,mic_y,mic_z,s1_x,s1_y,s1_z,s2_x,s2_y,s2_z,T60\n"
        "6,5,3,2.925,2.975,3.025,3.075,2.2,1.4,4,3.2,1.4,2.5,3.066,1.4,0.2\n"
    )
    case = open_sets(tmp_path)["libri2mix_test"][0]()
    assert case.audio.shape == (48000, 4)
    assert case.azimuth_deg == pytest.approx([45, 120], abs=0.01)
    summary = evaluate(tmp_path, tmp_path, "--known-count")["libri2mix_test"]
    assert summary["mae_deg"] < 0.5
    assert summary["si_sdr_gain_db"] == pinned(5.3)
    assert [summary["input_estoi"], summary["estoi"]] == pytest.approx([49.8, 80.0], abs=1)
    assert [summary["input_pesq"], summary["pesq"]] == pytest.approx([1.1, 1.75], abs=0.05)


def test_measured_responses_are_mixed_where_they_stand_apart(tmp_path, speech_folder, refused):
    response = np.zeros((200, 3))
    response[10], response[100] = 0.5, 0.25
    soundfile.write(tmp_path / "r.wav", response, 16000)
    responses = [{"file": "r.wav", "azimuth_deg": azimuth} for azimuth in (60, 70, 120)]
    (tmp_path / "responses.json").write_text(json.dumps({"array": "linear:3:0.05", "responses": responses}))
    (cases,) = open_sets(tmp_path, speech_folder, [0, 2]).values()
    assert [load().azimuth_deg.round().tolist() for load in cases] == [[60, 120], [70, 120]]
    direct = cases[0]().references.sum(axis=1)
    np.testing.assert_allclose(cases[0]().audio[90:, 0], direct[90:] + 0.5 * direct[:-90], atol=1e-6)
    assert "add --speech" in refused("evaluate", tmp_path)


def test_an_unknown_folder_is_refused(tmp_path, refused):
    assert "nothing to evaluate" in refused("evaluate", tmp_path)


def column(summaries, key):
    return [summary[key] for summary in summaries.values()]


def test_the_first_benchmark_mixtures(reporting_data, tmp_path):
    summaries = evaluate(tmp_path, reporting_data / "benchmark", "--limit", 4, "--no-pesq")
    assert column(summaries, "si_sdr_gain_db") == pinned([15.95, 15.4])
    assert column(summaries, "precision_percent") == column(summaries, "recall_percent") == [100, 100]
    assert column(summaries, "mae_deg") == pytest.approx([0.35, 0.6], abs=0.2)


def test_eight_measured_microphones_do_not_cancel_the_speakers(reporting_data, tmp_path):
    speech = reporting_data / "benchmark" / "LibriSpeech" / "dev-clean"
    summaries = evaluate(tmp_path, reporting_data / "measured_room", "--speech", speech, "--limit", 1, "--no-pesq")
    assert column(summaries, "si_sdr_gain_db") == pinned([10.75, 13.9])


@pytest.mark.parametrize(
    ("folder", "delay_s", "gains_db", "within_deg"),
    [
        ("benchmark", 0, [7.8, 8.1], 2),
        ("benchmark", 1, [15.1, 12.4], 2),
        ("measured_room", 0, [4.1, 4.05], 4.5),
        ("measured_room", 1, [6.65, 7.6], 4.5),
    ],
)
def test_the_first_mixture_of_each_set_as_a_stream(reporting_data, folder, delay_s, gains_db, within_deg):
    speech = reporting_data / "benchmark/LibriSpeech/dev-clean" if folder == "measured_room" else None
    found_db = []
    for cases in open_sets(reporting_data / folder, speech).values():
        case = cases[0]()
        audio, references = case.audio[:64000], case.references[:64000, np.argsort(case.azimuth_deg)]
        blocks = streamed(Stream(case.array.positions, delay_s=delay_s), audio)
        azimuths_deg = [one.azimuth_deg for one in blocks[-1].speakers]
        assert sorted(azimuths_deg) == pytest.approx(sorted(case.azimuth_deg), abs=within_deg)
        tracks = stream_tracks(blocks)[:, np.argsort(azimuths_deg)]
        found_db.append(np.mean(plain_si_sdr(tracks, references) - plain_si_sdr(audio[:, :1], references)))
    assert found_db == pinned(gains_db)
