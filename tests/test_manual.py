import re
import shlex

import numpy as np
import pytest
import soundfile
from support import ROOT, conversation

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


def test_the_transcription_examples_run(tmp_path, monkeypatch, capsys, voices):
    monkeypatch.chdir(tmp_path)
    for module in ("mwslc_tf.cli.transcribe", "mwslc_tf.transcription"):
        monkeypatch.setattr(f"{module}.WhisperRecogniser", lambda *_, **__: lambda audio: "Hello.")
    audio, _ = conversation(np.outer(np.arange(4), [0.05, 0, 0]), 1.5, [(voices[0][:24000], 0, 30)])
    soundfile.write("meeting.wav", audio, 16000)
    for line in blocks("docs/transcription.md", "sh")[0].splitlines()[1:]:
        assert main(shlex.split(line, comments=True)[1:]) == 0
    capsys.readouterr()
    exec(*blocks("docs/transcription.md", "python"), {})
    assert "Chair Hello." in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
