"""A trained model on disk: `model.json` (layer graph, thresholds, provenance) and `weights.npz`. No code, no pickle."""

import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from mwslc_tf.backend.estimator import Estimator
from mwslc_tf.backend.thresholds import Thresholds
from mwslc_tf.errors import InputError
from mwslc_tf.geometry import MicrophoneArray
from mwslc_tf.runtime.graph import Graph
from mwslc_tf.runtime.steered import SteeredEstimator
from mwslc_tf.storage import read_document, replacing, write_document

MODEL_VERSION = 1
MODEL_FILE, WEIGHTS_FILE = "model.json", "weights.npz"
RUN_MODEL_FOLDER = "model"
PRETRAINED = Path(__file__).parent.parent / "pretrained"


@dataclass(frozen=True)
class TrainedModel:
    """A network of the kind `network`, its detection thresholds, and notes on how both were made."""

    network: str
    graph: Graph
    thresholds: Thresholds
    provenance: dict[str, Any] = field(default_factory=dict)

    def estimator(self, array: MicrophoneArray) -> Estimator:
        """The network, set up for one array."""
        if self.network != "steered":
            raise InputError(f"this release cannot run a {self.network!r} network; upgrade mwslc-tf")
        return SteeredEstimator(self.graph, array)

    def save(self, folder: Path) -> None:
        """Write the two files."""
        folder.mkdir(parents=True, exist_ok=True)
        weights: dict[str, Any] = dict(self.graph.weights)
        with replacing(folder / WEIGHTS_FILE) as temporary:
            np.savez(temporary, **weights)
        content = {
            "network": self.network,
            "thresholds": asdict(self.thresholds),
            "provenance": self.provenance,
            "weights": {name: list(value.shape) for name, value in weights.items()},
            "graph": self.graph.description,
        }
        write_document(folder / MODEL_FILE, "model", MODEL_VERSION, content)


def load_model(name_or_path: str | os.PathLike[str]) -> TrainedModel:
    """Load a pretrained model by name, a training run, or a model folder."""
    folder = _model_folder(name_or_path)
    document = read_document(folder / MODEL_FILE, "model", MODEL_VERSION)
    try:
        with (folder / WEIGHTS_FILE).open("rb") as file, np.load(file, allow_pickle=False) as stored:
            weights = {name: stored[name].reshape(shape) for name, shape in document["weights"].items()}
        graph = Graph(document["graph"], weights)
        return TrainedModel(document["network"], graph, Thresholds(**document["thresholds"]), document["provenance"])
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
        raise InputError(f"the model in {folder} is damaged ({error}); copy or train it again") from error


def _model_folder(name_or_path: str | os.PathLike[str]) -> Path:
    names = sorted(path.parent.name for path in PRETRAINED.glob(f"*/{MODEL_FILE}"))
    if isinstance(name_or_path, str) and name_or_path in names:
        return PRETRAINED / name_or_path
    path = Path(name_or_path)
    for folder in (path, path / RUN_MODEL_FOLDER):
        if (folder / MODEL_FILE).is_file():
            return folder
    raise InputError(
        f"there is no model at {str(path)!r}; give {', '.join(names)}, or a training run that has finished an epoch"
    )
