import fcntl
import os

import pytest
from support import DEMO_ARRAY

from mwslc_tf.cli.main import main


@pytest.fixture(scope="session")
def bundle(tmp_path_factory):
    """The folder of `steered` for the demo's array, in a form such as "tflite-int8". All workers share each one."""
    base = tmp_path_factory.getbasetemp()
    root = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "shared-bundles"
    root.mkdir(exist_ok=True)

    def folder(form):
        runtime, _, variant = form.partition("-")
        command = ["export", "steered", "--array", DEMO_ARRAY, "--format", runtime, "-o", str(root / form)]
        with (root / f"{form}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (root / form).exists():
                assert main(command + {"": [], "static": ["--static"]}.get(variant, ["--quantize", variant])) == 0
        return root / form

    return folder


@pytest.fixture
def without_small_networks(monkeypatch):
    """Export only the main graph. The small networks, and the stream's vectors that need them, take longer."""
    monkeypatch.setattr("mwslc_tf.exporting.conversion.write_stream_vectors", lambda _: None)
    monkeypatch.setattr("mwslc_tf.exporting.conversion.write_small_networks", lambda *_, **__: {})
