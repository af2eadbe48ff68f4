"""Run a static TFLite bundle with tflite-micro and NumPy alone: python run_tflite_micro.py BUNDLE [RECORDING.wav]"""

from pathlib import Path
from typing import Any

import client
from tflite_micro.python.tflite_micro.runtime import Interpreter

ARENA_BYTES = 2**28  # A device needs far less; `tools/benchmarks arena` measures how much.


def open_graph(folder: Path, entry: dict[str, Any]) -> client.Runtime:
    """Return a function from one block's inputs to its outputs. `entry` is the manifest, or a small network's entry."""
    if "indices" not in entry:
        raise ValueError("the bundle does not give its tensors' indices; export it with --format tflite --static")
    try:
        interpreter = Interpreter.from_bytes((folder / "model.tflite").read_bytes(), arena_size=ARENA_BYTES)
    except RuntimeError as error:
        raise ValueError(f"TFLite Micro cannot load the graph in {folder}; its reason is above") from error

    def run(inputs: client.Tensors) -> client.Tensors:
        # A run overwrites its inputs in the arena, so all of them are set every time.
        for name, index in entry["indices"]["inputs"].items():
            interpreter.set_input(inputs[name], index)
        interpreter.invoke()
        return {name: interpreter.get_output(index) for name, index in entry["indices"]["outputs"].items()}

    return run


def open_runtime(bundle: Path) -> client.Runtime:
    """Return the function for the bundle's main graph."""
    return open_graph(bundle, client.read_manifest(bundle))


if __name__ == "__main__":
    client.main(open_runtime)
