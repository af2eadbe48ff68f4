import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from benchmarks.cli import SUBCOMMANDS, function_of, main, parser_of
from benchmarks.tables import cell, print_table

DATA_ONLY = """librimix input-estoi measured real takes people conversation meetings treble stream peers distractors
embedding-seats unknown-array clocks close"""


@pytest.mark.parametrize("name", SUBCOMMANDS)
def test_every_subcommand_has_its_help(name, capsys):
    with pytest.raises(SystemExit) as stop:
        main([name, "--help"])
    assert stop.value.code == 0
    assert capsys.readouterr().out.startswith(f"usage: benchmarks {name} ")


def test_the_folder_runs_and_lists_its_subcommands_without_numpy(tmp_path):
    command = [sys.executable, "-X", "importtime", ROOT / "tools" / "benchmarks", "--help"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert set(SUBCOMMANDS) <= set(done.stdout.split())
    assert "numpy" not in done.stderr


@pytest.mark.parametrize("name", DATA_ONLY.split())
@pytest.mark.parametrize("folder", ["missing", "."])
def test_missing_data_gives_one_line_that_names_the_folder(name, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as stop:
        main([name, str(tmp_path / folder), "--limit", "1"])
    (line,) = stop.value.code.splitlines()
    assert line.startswith("error: ")
    assert str(tmp_path / folder) in line


def test_scenes_are_timed_for_each_number_of_workers(speech_folder, capsys):
    options = "--speech . --noise . --kinds lifelike --workers 2 --seconds 0.25 --limit 4"
    main(["scenes", str(speech_folder), *options.split()])
    titles, _, row = capsys.readouterr().out.splitlines()
    assert titles == "| Scenes | Audio / processor time | Audio / time, 2 worker(s) |"
    assert re.fullmatch(r"\| lifelike \| [1-9]\d* \| \d+ \|", row)


def test_a_missing_package_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "meeteval.wer", None)
    monkeypatch.delitem(sys.modules, "benchmarks.words.errors", raising=False)
    with pytest.raises(SystemExit, match=r'needs meeteval; run pip install "\.\[words\]"'):
        main(["words", str(tmp_path)])


@pytest.mark.parametrize("options", [["--limit", "0"], ["--jobs", "two"], ["--kinds", "dancers"]])
def test_a_bad_option_is_named(options, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["people", str(tmp_path), *options])
    assert f"argument {options[0]}" in capsys.readouterr().err


def test_a_new_title_or_a_text_starts_a_new_table(capsys):
    first = {"Set": "a", "Gain": cell([1.26, None, float("nan")], 1)}
    print_table([first, {"Set": "b"}, {"Take": 1}, "Text.", {"Take": 2}])
    assert capsys.readouterr().out.split("\n\n") == [
        "| Set | Gain |\n| --- | --- |\n| a | 1.3 / - / - |\n| b |  |",
        "| Take |\n| --- |\n| 1 |",
        "Text.",
        "| Take |\n| --- |\n| 2 |\n",
    ]


def test_the_manuals_benchmark_commands_parse(monkeypatch):
    text = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md")).replace("\\\n", "")
    commands = [shlex.split(line, comments=True) for line in re.findall(r"(?m)^python tools/benchmarks (.*)", text)]
    assert len(commands) > 15
    parsers = {name: parser_of(name, function_of(name)) for name, *_ in commands}
    monkeypatch.setattr(Path, "exists", lambda _: True)
    for name, *arguments in commands:
        parsers[name].parse_args(arguments)  # It exits if the command is wrong.
