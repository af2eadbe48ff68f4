"""`mwslc demo` separates the built-in recording, and compares the directions that it finds with the true ones."""

import filecmp
import shutil
from argparse import Namespace
from pathlib import Path

from mwslc_tf.core.errors import InputError, writing_to
from mwslc_tf.core.geometry import angular_distance
from mwslc_tf.core.resources import DEMO_FOLDER
from mwslc_tf.core.results import RESULT_FILE
from mwslc_tf.core.storage import read_json, replacing
from mwslc_tf.inputs.listing import ListedRecording
from mwslc_tf.outputs.folder import REPORT_FILE, claiming, results_in
from mwslc_tf.outputs.separation import separate_to_folder
from mwslc_tf.pipeline.files.pipeline import FilePipeline
from mwslc_tf.pipeline.request import SpeakerRequest


def run(options: Namespace) -> None:
    (truth,) = read_json(DEMO_FOLDER / "recordings.json")
    mixture, folder = DEMO_FOLDER / truth["file"], options.output
    pipeline, details = FilePipeline(truth["array"], "steered"), {"demo": True, "model": "steered"}
    recording = ListedRecording((mixture,), Path(mixture.stem), mixture.name)
    with claiming(folder):
        if not _is_free_or_an_earlier_demo(folder, mixture):
            raise InputError(f"{folder} holds other recordings or results; choose another folder with -o")
        found = separate_to_folder(pipeline, recording, folder, details, SpeakerRequest(), overwrite=True, report=True)
        with writing_to(folder), replacing(folder / mixture.name) as temporary:
            shutil.copyfile(mixture, temporary)
    print(f"Three synthetic voices speak at once in a simulated room. mwslc found {len(found)} speakers:")
    print("track          true azimuth  found azimuth (degrees)")
    for number, speaker in enumerate(found, 1):
        true_deg = truth["azimuths_deg"][angular_distance(truth["azimuths_deg"], speaker.azimuth_deg).argmin()]
        print(f"speaker_{number}.wav  {true_deg:12.1f}  {speaker.azimuth_deg:13.1f}")
    print(f"Open {folder / REPORT_FILE} in a browser to listen. The tracks and {mixture.name} are in the same folder.")


def _is_free_or_an_earlier_demo(folder: Path, mixture: Path) -> bool:
    """Return whether the demo can write to the folder without replacing a file of the user's."""
    if (folder / RESULT_FILE).exists():
        result = read_json(folder / RESULT_FILE)
        return isinstance(result, dict) and result.get("demo") is True
    copy = folder / mixture.name
    return not results_in(folder, [REPORT_FILE]) and (not copy.exists() or filecmp.cmp(copy, mixture, shallow=False))
