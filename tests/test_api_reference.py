"""Compare docs/api.md with the code. Its second-level headings are modules, and its third-level ones are names."""

import dataclasses
import inspect
import re
import shlex
from importlib import import_module

import pytest
from support import ROOT

from mwslc_tf.cli.main import main

PAGE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
MODULES = [
    "mwslc_tf",
    "mwslc_tf.backend",
    "mwslc_tf.data",
    "mwslc_tf.data.coding_pipeline",
    "mwslc_tf.data.pipeline",
    "mwslc_tf.fitting",
    "mwslc_tf.librimix",
    "mwslc_tf.networks",
    "mwslc_tf.transcription",
]
INTERNAL_METHODS = {
    "Bundle": {"estimator"},
    "ChannelNormalisedStft": {"build", "call", "compute_output_shape"},
    "SceneSampler": {"draw_at_rest", "most_microphones", "needs_sphere"},
    "WhisperRecogniser": {"for_language_of"},
    "Corpus": {"by_group"},
}


def sections(text, marks):
    _, *parts = re.split(rf"^{marks} (.*)\n", text, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def written_call(name, function):
    """Return a signature as the page writes it, without `self` and annotations."""
    parameters = inspect.signature(function).parameters.values()
    plain = [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]
    return f"{name}{inspect.Signature(plain)}".replace("'", '"')


def what_to_mention(name, value):
    if inspect.isfunction(value):
        return [written_call(name, value)]
    if dataclasses.is_dataclass(value):
        return [field for field in inspect.get_annotations(value) if field != "_"]
    if issubclass(value, tuple):
        return value._fields
    if issubclass(value, Exception):
        return [value.__base__.__name__]
    mentions = [written_call(name, value.__init__)]
    for member, content in vars(value).items():
        if member.startswith("_") or member in INTERNAL_METHODS.get(name, ()):
            continue
        if inspect.isfunction(content):
            mentions.append(written_call(member, content))
        elif isinstance(content, property):
            mentions.append(member)
    return mentions


def test_the_page_has_every_module_that_exports_names():
    sources = [path for path in (ROOT / "mwslc_tf").rglob("*.py") if "\n__all__ = " in path.read_text(encoding="utf-8")]
    exporting = {".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for path in sources}
    assert exporting == sections(PAGE, "##").keys() - {"Conventions"} == set(MODULES)


@pytest.mark.parametrize("module_name", MODULES)
def test_every_public_name_has_an_entry_with_its_signature(module_name):
    module, entries = import_module(module_name), sections(sections(PAGE, "##")[module_name], "###")
    assert sorted(entries) == sorted(module.__all__)
    for name, entry in entries.items():
        for mention in what_to_mention(name, getattr(module, name)):
            assert f"`{mention}`" in " ".join(entry.split()), name


@pytest.mark.usefixtures("eager")
def test_the_examples_run(tmp_path, monkeypatch, librimix_tree):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "corpora").mkdir()
    (tmp_path / "corpora" / "MC-LibriMix").symlink_to(librimix_tree)
    (commands,) = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)
    for command in commands.splitlines():
        assert main(shlex.split(command)[1:]) == 0
    names = {}
    for example in re.finditer(r"```python\n(.*?)```", PAGE, re.DOTALL):
        lines_before = "\n" * PAGE.count("\n", 0, example.start(1))  # A traceback then shows the page's line.
        exec(compile(lines_before + example[1], ROOT / "docs" / "api.md", "exec"), names)
    assert 0 <= names["f1"] <= 1
