import re
import shlex
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from scipy.signal import correlate, resample_poly
from support import ROOT, SQUARE, SQUARE_POSITIONS, conversation

from mwslc_tf.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "docs" / "walkthrough.ipynb"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", ["README.md", "docs/arrays.md", "docs/usage.md", "docs/recordings.md", "docs/streaming.md"]
)
def test_the_commands_run(tmp_path, monkeypatch, voices, page):
    monkeypatch.chdir(tmp_path)
    audio = conversation(np.outer(np.arange(4), [0.05, 0, 0]), 0.6, [(voices[0][:9600], 0, 30)])[0]
    (tmp_path / "recordings").mkdir()
    mono = {f"mic{index + 1}.wav": audio[:, index] for index in range(4)}
    for name, samples in {"meeting.wav": audio, "recordings/a.wav": audio, **mono}.items():
        soundfile.write(name, samples, 16000)
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("mwslc ") and "--device" not in line
    ]
    assert commands
    assert [main(command) for command in commands] == [0] * len(commands)


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    names = {}
    for page in ("docs/python.md", "docs/streaming.md"):
        for example in blocks(page, "python"):
            exec(example, names)
    assert len(names["result"].speakers) == len(names["locations"]) == 3
    assert [one.azimuth_deg for one in names["chosen"].speakers] == [155, 40, 280]
    assert names["tracks"].shape == (soundfile.info("mwslc-demo/mixture.flac").frames, 3)
    assert names["last_blocks"][-1].speakers


def test_the_transcript_names_who_spoke_in_order(tmp_path, monkeypatch, capsys, voices):
    def recognise(clip, **_):
        likeness = [correlate(clip, voice[:24000]).max() for voice in voices[:2]]
        return {"text": [" Good morning.", " Hello."][np.argmax(likeness)]}

    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "transformers", SimpleNamespace(pipeline=lambda *_: recognise))
    audio, _ = conversation(SQUARE_POSITIONS, 3, [(voices[0][:24000], 0, 200), (voices[1][:24000], 1.5, 40)])
    soundfile.write("meeting.wav", resample_poly(audio, 2, 1), 32000)
    assert main(["separate", "meeting.wav", "-o", "tracks", "--array", SQUARE]) == 0
    capsys.readouterr()
    exec(*blocks("docs/transcription.md", "python"), {})
    said = [line.split(" s  ")[1] for line in capsys.readouterr().out.splitlines()]
    assert list(dict.fromkeys(said)) == ["Guest: Good morning.", "Host: Hello."]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
