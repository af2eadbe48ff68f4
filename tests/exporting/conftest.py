import pytest
from support import DEMO_ARRAY

from mwslc_tf.cli.main import main


@pytest.fixture(scope="session")
def bundle(tmp_path_factory):
    """The folder of `steered` for the demo's array, in a form such as "tflite-int8". Each is exported once."""
    root = tmp_path_factory.mktemp("bundles")

    def folder(form):
        runtime, _, quantize = form.partition("-")
        if not (root / form).exists():
            command = ["export", "steered", "--array", DEMO_ARRAY, "--format", runtime, "-o", str(root / form)]
            if quantize:
                command += ["--quantize", quantize]
            assert main(command) == 0
        return root / form

    return folder
