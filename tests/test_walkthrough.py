"""docs/walkthrough.ipynb, as a reader runs it."""

import json

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT

# The conversion of the small networks is slow, and tests/exporting covers it.
SHORTCUT = """
from mwslc_tf.exporting import conversion
conversion.write_small_networks = lambda *_, **__: {}
"""
SUMMARY = """
import json
values = {"scores": {name: float(score) for name, score in scores.items()}, "differences": differences}
values["gate_change"] = float(np.abs(model.get_weights()[-1] - 3).max())
values["streamed"] = [sum(block.samples for block in blocks), len(audio)]
print(json.dumps(values))
"""


@pytest.fixture
def notebook():
    return nbformat.read(ROOT / "docs" / "walkthrough.ipynb", as_version=4)


def test_it_is_stored_without_outputs(notebook):
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


def test_it_runs_and_its_beamformer_and_export_separate(notebook, tmp_path, monkeypatch):
    for variable in ("TMPDIR", "IPYTHONDIR", "JUPYTER_DATA_DIR"):  # the last hides a user's own "python3" kernel
        monkeypatch.setenv(variable, str(tmp_path))
    export = next(number for number, cell in enumerate(notebook.cells) if "= export_model(" in cell.source)
    notebook.cells.insert(export, nbformat.v4.new_code_cell(SHORTCUT))
    notebook.cells.append(nbformat.v4.new_code_cell(SUMMARY))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    values = json.loads(notebook.cells[-1].outputs[-1].text)
    for name in ("Your Wiener filter", "WPD", "MVDR, ideal masks", "Bundle"):
        assert values["scores"][name] > values["scores"]["First microphone"] + 2, name
    assert values["gate_change"] > 0
    assert max(values["differences"].values()) < 1e-4
    assert values["streamed"][0] == values["streamed"][1]
