"""The memory that static bundles need in TFLite Micro."""

import json
from bisect import bisect_left
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks.tables import Output, cell
from mwslc_tf import InputError
from mwslc_tf.runtime.bundles.manifest import BUNDLE_FILE, NETWORKS_FOLDER

_ARENAS = range(8000, 2**26, 1000)  # In bytes. The interpreter needs the first few thousand to start at all.


def arena(folders: Sequence[Path]) -> Output:
    """Find the least arena in which TFLite Micro runs each graph of a bundle from `mwslc export --static`.

    The interpreter logs each arena that is too small.
    """
    for folder in folders:
        manifest = json.loads((folder / BUNDLE_FILE).read_text())
        if manifest["runtime"] != "tflite" or "indices" not in manifest:
            raise InputError(f"{folder} is not for TFLite Micro; export it with --format tflite --static")
        small = [name for name, entry in manifest["small_networks"].items() if "indices" in entry]
        for name, place in {manifest["network"]: folder, **{x: folder / NETWORKS_FOLDER / x for x in small}}.items():
            model = (place / "model.tflite").read_bytes()
            least = bisect_left(_ARENAS, True, key=partial(_fits, model))
            yield {
                "Microphones": len(manifest["array"]["microphones"]),
                "Graph": name,
                "File, kB": cell(len(model) / 1e3),
                "Arena, kB": cell(_ARENAS[least] / 1e3 if least < len(_ARENAS) else None),
            }


def _fits(model: bytes, arena_bytes: int) -> bool:
    from tflite_micro.python.tflite_micro.runtime import Interpreter  # It has wheels for only one platform.

    try:
        Interpreter.from_bytes(model, arena_size=arena_bytes).invoke()
    except RuntimeError:
        return False
    return True
