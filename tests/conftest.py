import gc
import logging
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import DEMO_MIXTURE, babble, warm_context, write_librimix_source

from mwslc_tf.cli.main import main
from mwslc_tf.data import Corpus, SceneSampler, room_paths

SLOWEST = (
    "tests/fitting/",
    "tests/backends/",
    "tests/test_walkthrough.py",
    "tests/exporting/",
    "tests/released/",
    "tests/tools/",
)


def pytest_configure():
    """TensorFlow and its graphs are millions of lasting objects, which the collector would search again and again."""
    gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


def pytest_collection_modifyitems(items):
    """Slow files go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not item.nodeid.startswith(SLOWEST))


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def _forked_workers(_private_cache):
    """A new interpreter takes longer to start than a test's work takes. cli/test_runs.py has the real workers."""
    with pytest.MonkeyPatch.context() as patch:
        if sys.platform != "win32":
            patch.setattr("mwslc_tf.core.workers.get_context", lambda _: warm_context())
        yield


@pytest.fixture(autouse=True)
def _same_log_level():
    """The commands set the package's log level, which would hide warnings from later tests."""
    logger = logging.getLogger("mwslc_tf")
    level = logger.level
    yield
    logger.setLevel(level)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def demo_audio():
    return soundfile.read(DEMO_MIXTURE, dtype="float32")[0]


@pytest.fixture(scope="session")
def voices():
    """Three voices of 3 s each, nearly dry. They were separated from the demo once, so that no weights change them."""
    return list(np.ascontiguousarray(soundfile.read(Path(__file__).with_name("voices.flac"), dtype="float32")[0].T))


@pytest.fixture(scope="session")
def bank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bank")
    assert main(["simulate", "-o", str(folder), "--rooms", "4", "--seed", "3"]) == 0
    return folder


@pytest.fixture(scope="session")
def line_bank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("line_bank")
    assert main(["simulate", "-o", str(folder), "--rooms", "2", "--style", "librimix", "--jobs", "1"]) == 0
    return folder


@pytest.fixture(scope="session")
def librimix_source(tmp_path_factory):
    return write_librimix_source(tmp_path_factory.mktemp("librimix_source"))


@pytest.fixture(scope="session")
def librimix_tree(tmp_path_factory, librimix_source):
    folder = tmp_path_factory.mktemp("librimix_tree")
    assert main(["librimix", str(librimix_source), "-o", str(folder), "--jobs", "2"]) == 0
    return folder


@pytest.fixture(scope="session")
def speech_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("speech")
    for speaker in range(4):
        (folder / str(speaker)).mkdir()
        soundfile.write(folder / str(speaker) / "a.flac", babble(np.random.default_rng(speaker), 32000), 16000)
    return folder


@pytest.fixture(scope="session")
def sampler(bank, speech_folder):
    return SceneSampler(room_paths(bank), Corpus(speech_folder), Corpus(speech_folder))


@pytest.fixture(scope="session")
def reporting_data():
    folder = Path(os.environ.get("MWSLC_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "benchmark").is_dir():
        pytest.skip("needs the third-party reporting data; set MWSLC_DATA to its folder")
    return folder


@pytest.fixture
def eager():
    """For a step or two, tracing a network's gradients takes far longer than computing them."""
    import tensorflow as tf

    tf.config.run_functions_eagerly(True)
    yield
    tf.config.run_functions_eagerly(False)


@pytest.fixture
def three_threads(monkeypatch):
    """Whatever the cores and the environment allow."""
    monkeypatch.setattr("mwslc_tf.core.threads.allowed_threads", lambda: 3)


@pytest.fixture
def refused(capsys):
    """Run a command that must fail with one line, and return that line."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        output = capsys.readouterr()
        assert status == 2
        assert output.out == ""
        assert output.err.startswith("mwslc: error: ")
        assert output.err.count("\n") == 1
        return output.err

    return run
