"""Run commands in real processes, which start quickly because they are forked from one that has done the imports."""

import itertools
import os
import resource
import signal
import sys
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil
from support import warm_context

from mwslc_tf.cli.main import main
from mwslc_tf.core.interrupts import STOP_SIGNALS


class Command:
    """Runs `mwslc` in a process group of its own, as a shell does. The process calls `prepare` first."""

    def __init__(self, arguments, prepare=None):
        self._log = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
        self._process = warm_context().Process(target=_run, args=(list(map(str, arguments)), prepare, self._log.name))
        self._process.start()
        self.pid = self._process.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGKILL)
        self._log.close()

    def wait(self):
        """Return the exit status and standard error."""
        self._process.join(120)
        return self._process.exitcode, Path(self._log.name).read_text()


def run(arguments, prepare=None):
    """Run a command to its end, and return its exit status and standard error."""
    with Command(arguments, prepare) as command:
        return command.wait()


def _run(arguments, prepare, log):
    os.setsid()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    os.dup2(os.open(log, os.O_WRONLY), 2)
    for number in STOP_SIGNALS:
        signal.signal(number, signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL)
    if prepare is not None:
        prepare()
    sys.argv[1:] = arguments
    sys.exit(main())


def at_call(name, nth, action):
    """Call `action` just as a Python function of this name starts for the nth time."""
    calls = itertools.count(1)

    def watch(frame, event, _):
        if event == "call" and name in (frame.f_code.co_name, frame.f_code.co_qualname) and next(calls) == nth:
            sys.setprofile(None)
            action()

    sys.setprofile(watch)


def signal_after_calls(count, number):
    """Send the signal to the process group once `separate` has made so many calls of any Python functions."""
    calls = itertools.count(1)

    def watch(_frame, event, _):
        if event == "call" and next(calls) == count:
            sys.setprofile(None)
            os.killpg(0, number)

    at_call("FilePipeline.require_masks", 1, partial(sys.setprofile, watch))


def signal_at(name, nth, number):
    """Return a `prepare` by which the process and its children get the signal at that call, as from a terminal."""
    return partial(at_call, name, nth, partial(os.killpg, 0, number))


def interrupt_twice():
    """Press Ctrl-C while the tracks are written, and again just as the command reports that."""
    signal_at("WavWriter.write", 1, signal.SIGINT)()
    sys.modules["mwslc_tf.cli.main"].print = lambda *_, **__: signal.raise_signal(signal.SIGINT)


def signal_ffmpeg_alone(name, nth, number):
    """At that call, send the signal to the command's ffmpeg processes, but not to the command."""

    def signal_children():
        for child in psutil.Process().children():
            if child.name() == "ffmpeg":
                child.send_signal(number)

    at_call(name, nth, signal_children)


def limit_files_to(size):
    """Stand in for a full disk, by making every write beyond this many bytes of a file fail."""
    # Python would store the truncated bytecode of a module that is imported later, and then fail to read it.
    sys.dont_write_bytecode, os.environ["PYTHONDONTWRITEBYTECODE"] = True, "1"
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def must_not_locate(prepare):
    """Call `prepare`, and make the process exit with 99 if it gets as far as locating speakers."""
    prepare()
    at_call("locate_in", 1, partial(os._exit, 99))


def lose_the_right_to_write(folder):
    """Root can write anywhere, so become another user as the folder is claimed, when the program has been read."""
    os.chdir(folder)
    if os.geteuid() == 0:
        at_call("claiming", 1, partial(os.seteuid, 65534))


def print_to_a_full_disk():
    os.dup2(os.open("/dev/full", os.O_WRONLY), 1)
