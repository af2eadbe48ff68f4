"""The command line: a subcommand for each table, and the options that they share.

A subcommand is a function that yields the rows of its tables. Its docstring is its help text, its parameters without a
default are its arguments, and the others are its options. `_OPTIONS` describes each of them once. Only the chosen
subcommand's module is imported.
"""

import argparse
import errno
import inspect
import logging
import subprocess
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.tables import Output, print_table
from mwslc_tf import InputError

SUBCOMMANDS = {  # Each name has its function's module in commands/, and a summary.
    "librimix": ("recordings", "separation and localisation on MC-LibriMix"),
    "input-estoi": ("recordings", "ESTOI and SI-SDR of MC-LibriMix's unprocessed mixtures"),
    "measured": ("recordings", "separation and localisation with measured room responses"),
    "real": ("recordings", "localisation in real recordings"),
    "takes": ("recordings", "the number of speakers found in real takes"),
    "people": ("conversations", "people who move, take turns and stand anywhere"),
    "conversation": ("turns", "lost turns and phantom segments in spontaneous talk"),
    "given-turns": ("given_turns", "separation with given turns, against guided source separation"),
    "meetings": ("conversations", "diarisation and separation in long meetings"),
    "treble": ("treble", "separation from 8 to 20 kHz"),
    "close": ("close", "people who each have their own microphone"),
    "stream": ("streams", "separation and detection delay in streams"),
    "chain": ("streams", "a bundle's masks alone, against the whole processing chain"),
    "words": ("words", "a speech recogniser's word errors"),
    "peers": ("peers", "the comparison with classical methods"),
    "distractors": ("voices", "sounds that are taken for speakers"),
    "speech-detector": ("voices", "the speech detector's misses and false alarms"),
    "embedding-clips": ("voices", "the speaker embedding's errors between rooms"),
    "embedding-seats": ("voices", "the speaker embedding's errors between the seats of one room"),
    "unknown-array": ("arrays", "results with the true array and with an estimated one"),
    "positions": ("arrays", "the error of estimated microphone positions"),
    "clocks": ("clocks", "the alignment of separate recorders"),
    "echo": ("arrays", "the speaker count under loudspeaker echo"),
    "array-time": ("arrays", "the time that estimating and checking an array take"),
    "speed": ("resources", "the processor time of files"),
    "memory": ("resources", "the peak memory of files, by their length"),
    "stream-speed": ("resources", "the processor time of streams"),
    "stream-memory": ("resources", "the memory of a long stream"),
    "c-stream": ("c_library", "the processor time and memory of the stream in C"),
    "bundles": ("bundles", "the size, speed and memory of exported bundles"),
    "arena": ("micro", "the memory that static bundles need in TFLite Micro"),
    "integers": ("integers", "the errors of full-integer quantisation"),
    "scenes": ("scenes", "the speed at which workers make training scenes"),
    "training": ("training", "the time and memory of a training step"),
}
_EXTRAS = {"words": "words", "training": "train", "arena": "dev"}  # The others need `benchmark`, some with `export`.
_EXTRAS |= dict.fromkeys(("bundles", "integers", "chain", "stream-speed", "stream-memory"), "export,benchmark")


def _existing(text: str) -> Path:
    if not Path(text).exists():
        raise FileNotFoundError(errno.ENOENT, "No such file or folder", text)
    return Path(text)


def _positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not kind(text) > 0:
            raise argparse.ArgumentTypeError(f"give a number above 0, not {text}")
        return kind(text)

    return number


_EXISTING: dict[str, Any] = {"type": _existing}
_COUNT = {"type": _positive(int), "metavar": "N"}
_SECONDS = {"type": _positive(float), "metavar": "SECONDS"}
_NAMES = {"nargs": "+", "metavar": "NAME"}
_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {  # Each has its help text and its other settings for argparse.
    "data": ("the data folder, laid out as docs/benchmarks.md says", _EXISTING),
    "speech": ("the folder of speech; a relative path starts from the data folder", {}),
    "noise": ("the folder of noise; a relative path starts from the data folder", {}),
    "corpora": ("folders with a subfolder for each speaker; relative paths start from the data folder", {"nargs": "+"}),
    "mixtures": ("a folder that `mwslc evaluate` can read; a relative path starts from the data folder", {}),
    "bank": ("a bank of rooms, made by `mwslc simulate`", _EXISTING),
    "baseline": ("also time the version in this checkout", _EXISTING),
    "checkout": ("score the version in this checkout in place of the installed one", _EXISTING),
    "folders": ("bundles, made by `mwslc export`", _EXISTING | {"nargs": "+", "metavar": "bundle"}),
    "recipe": ("a training recipe", _EXISTING),
    "recording": ("an audio file to time in place of the demo; it needs --array", _EXISTING),
    "cache": ("the folder that keeps rendered scenes, bundles and transcripts", {"type": Path}),
    "limit": ("use only the first N scenes or recordings of each kind or set", _COUNT),
    "jobs": ("the number of processes that score scenes", _COUNT),
    "workers": ("the numbers of worker processes to measure", _COUNT | {"nargs": "+"}),
    "model": ("the model, as for `mwslc separate`", {}),
    "seed": ("the seed of the random scenes", {"type": int}),
    "split": ("the scenes; choose settings only on validation", {"choices": ("validation", "benchmark")}),
    "kinds": ("run only these rows or sets", _NAMES),
    "seconds": ("the length of the audio", _SECONDS),
    "lengths": ("the lengths of audio to measure", _SECONDS | {"nargs": "+"}),
    "quick": ("only locate the speakers, and so give no SI-SDR", {"action": "store_true"}),
    "stream": ("score a stream in place of a file", {"action": "store_true"}),
    "json": ("also write each scene's scores to this file", {"type": Path, "metavar": "FILE"}),
    "array": ("the array, or that of --recording, as for `mwslc separate`", {}),
    "beamformer": ("the beamformer, as for `mwslc stream`", {}),
    "delay": ("the stream's delay, as for `mwslc stream`", {"type": float, "metavar": "SECONDS"}),
    "threshold": ("the probability above which a sound counts as speech", {"type": float}),
    "repeats": ("how often each measurement is repeated", _COUNT),
    "budget": ("use the recipe's budget form", {"action": "store_true"}),
    "overrides": ("change values of the recipe", {"nargs": "+", "metavar": "TABLE.KEY=VALUE"}),
    "systems": ("the systems to run; their names are listed above", _NAMES | {"nargs": "*"}),
    "commands": ("add `mwslc separate` or `stream` commands as systems", _NAMES | {"metavar": "NAME=COMMAND"}),
    "again": ("run these systems again, although the cache has their transcripts", _NAMES),
    "recogniser": ("the Whisper model, as for `mwslc transcribe`", {}),
    "against": ("compare the others with these systems (default: the last system)", _NAMES),
    "tune": ("first choose the settings of the peers in --systems, on N validation mixtures", _COUNT),
    "store": ("the file of the peers' settings and scores", {"type": Path, "metavar": "FILE"}),
}


def function_of(name: str) -> Callable[..., Output]:
    """Import and return a subcommand's function."""
    return getattr(import_module(f"benchmarks.commands.{SUBCOMMANDS[name][0]}"), name.replace("-", "_"))


def parser_of(name: str, function: Callable[..., Output]) -> argparse.ArgumentParser:
    """Return the parser of a subcommand, which follows from its function's parameters and docstring."""
    parser = argparse.ArgumentParser(f"benchmarks {name}", description=inspect.getdoc(function))
    for key, parameter in inspect.signature(function).parameters.items():
        (text, settings), default = _OPTIONS[key], parameter.default
        if default is parameter.empty:
            parser.add_argument(key, help=text, **settings)
            continue
        if default:
            text += f" (default: {', '.join(map(str, default)) if isinstance(default, tuple) else default})"
        settings = settings | {"choices": default} if key == "kinds" else settings
        parser.add_argument(f"--{key.replace('_', '-')}", default=default, help=text, **settings)
    return parser


def main(arguments: list[str] | None = None) -> None:
    """Run one subcommand. Missing data or a missing package ends it with one line that says what to do."""
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = argparse.ArgumentParser("benchmarks", description="Measure and print one of the manual's tables.")
    choices = parser.add_subparsers(dest="name", required=True, metavar="SUBCOMMAND", help="each has its own --help")
    for name, (_, summary) in SUBCOMMANDS.items():
        choices.add_parser(name, help=summary)
    name = parser.parse_args(arguments[:1]).name
    logging.getLogger("mwslc_tf").setLevel(logging.ERROR)
    try:
        function = function_of(name)
        print_table(function(**vars(parser_of(name, function).parse_args(arguments[1:]))))
    except ModuleNotFoundError as error:
        package, extra = str(error.name).partition(".")[0], _EXTRAS.get(name, "benchmark")
        sys.exit(f'error: the benchmark `{name}` needs {package}; run pip install ".[{extra}]"')
    except FileNotFoundError as error:
        sys.exit(f"error: {error.filename} does not exist; docs/benchmarks.md says which files each benchmark needs")
    except subprocess.CalledProcessError as error:
        sys.exit(f"error: `{' '.join(error.cmd)}` failed with status {error.returncode}; its message is above")
    except InputError as error:
        sys.exit(f"error: {error}")
