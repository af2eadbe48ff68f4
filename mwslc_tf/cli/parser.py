"""Define the commands and their options."""

import argparse
import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from mwslc_tf import __version__

_ARRAY_HELP = (
    "where the microphones are: linear:COUNT:SPACING or circular:COUNT:RADIUS in metres, as in linear:4:0.05; "
    "a device that `mwslc array` lists; or a file of positions"
)
_CLOSE_HELP = "write close if each person has their own microphone"


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line."""

    def __init__(self, **settings: Any) -> None:
        self.options: list[argparse.Action] = []
        super().__init__(allow_abbrev=False, **settings)  # A new option could make an abbreviation ambiguous.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mwslc: error: {message}; see `{self.prog} --help`\n")

    def add_argument(self, *names: Any, **settings: Any) -> argparse.Action:
        """Add an argument, and list it in `options` unless it is positional."""
        action = super().add_argument(*names, **settings)
        self.options += [action] if action.option_strings else []
        return action

    def add(self, usage: str, summary: str, **settings: Any) -> None:
        """Add an argument that takes a value, written as "-o --output DIR", or as "--style a|b" for a choice."""
        *names, value = usage.split()
        choices = value.split("|") if "|" in value else None
        self.add_argument(*names, metavar=value, choices=choices, help=summary, **settings)

    def switch(self, name: str, summary: str) -> None:
        """Add an option that takes no value."""
        self.add_argument(name, action="store_true", help=summary)


def parse_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Return the options of a command line, or exit with status 2 if it has a mistake."""
    description = "Count, locate and separate the speakers in a microphone-array recording."
    epilog = "Start with `mwslc demo`. `mwslc COMMAND --help` explains a command's options."
    parser = _Parser(prog="mwslc", description=description, epilog=epilog)
    parser.add_argument("--version", action="version", version=f"mwslc-tf {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> _Parser:
        return commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")

    demo = command("demo", "separate a built-in recording of three voices, and write a report")
    demo.add("-o --output DIR", "the folder to write to (default: %(default)s)", type=Path, default="mwslc-demo")

    separate = command("separate", "write a track for each speaker, with where and when they speak")
    separate.add("-o --output DIR", "the folder for speaker_1.wav, ..., and result.json", type=Path, required=True)
    separate.switch("--overwrite", "replace earlier results in that folder; without this, a batch skips them")
    _add_recording(separate, more="; several recordings, or a folder of them, are a batch, and each gets a subfolder")
    _add_separation(separate)
    separate.add("--jobs N", "separate N recordings of a batch at a time (default: 1)", type=_count, default=1)
    separate.add("--shard I/N", "split a batch into N parts, and separate only part I (from 1 to N)", type=_shard)

    transcribe = command("transcribe", "write who says what, as text, subtitles and JSON")
    summary = "the folder for transcript.txt and the rest, and for a recording's tracks (default: the results' folder)"
    transcribe.add("-o --output DIR", summary, type=Path)
    transcribe.switch("--overwrite", "replace an earlier transcript in that folder, and for a recording its tracks too")
    summary = "a Whisper model: a size such as tiny or turbo, a Hugging Face name, or a folder (default: %(default)s)"
    transcribe.add("--recogniser NAME_OR_PATH", summary, default="openai/whisper-small")
    transcribe.add("--language CODE", "the spoken language, such as en or de (default: detect it)")
    summary = "call speaker N by this name, as in --name 1=Chair; repeat it for several"
    transcribe.add("--name N=NAME", summary, dest="names", type=_speaker_name, action="append", default=[])
    own_options = len(transcribe.options)
    _add_recording(transcribe, more="; or a folder of results from `separate` or `stream`, which needs no option below")
    _add_separation(transcribe)
    transcribe.set_defaults(separation_options=transcribe.options[own_options:])

    locate = command("locate", "print how many people speak, and from which directions")
    _add_recording(locate)
    _add_speakers(locate)
    _add_model(locate, separates=False)
    _add_repairs(locate)
    style = locate.add_mutually_exclusive_group()
    style.add_argument("--json", action="store_true", help="print JSON, with each speaker's segments and path")
    style.add_argument("--rttm", action="store_true", help="print who speaks when, in the RTTM format")

    stream = command("stream", "locate and separate speakers live, as the audio arrives")
    summary = "an audio file, or - for WAV or raw samples on standard input (default: record from a sound card)"
    stream.add("input INPUT", summary, type=Path, nargs="?")
    stream.add(
        "--array ARRAY",
        f"{_ARRAY_HELP}; {_CLOSE_HELP} (required, unless the model has an array or INPUT is such a file)",
    )
    stream.add("-o --output DIR", "the folder to write the tracks to (default: write none)", type=Path)
    summary = "write each finished utterance to a file in this folder, as clean as `separate` makes it, and report it"
    stream.add("--utterances DIR", summary, type=Path)
    stream.switch("--overwrite", "replace earlier results in those folders as soon as audio arrives")
    summary = "write the speakers' mix to standard output as raw 16-bit samples, and all else to standard error"
    stream.switch("--stdout", summary)
    _add_directions(stream)
    _add_model(stream)
    _add_repairs(stream)
    summary = "delay the output; 1 or more gives tracks nearly as clean as `separate`, but is more work (default: 0)"
    stream.add("--delay SECONDS", summary, type=_number(float, "a number of seconds"), default=0.0)
    stream.switch("--json", "print JSON lines on a terminal too, in place of the live display")
    stream.add("--device NAME_OR_NUMBER", "the sound card to record from (default: the system's input)")
    stream.switch("--list-devices", "list the sound cards for --device, and exit")
    _add_raw_format(stream, "the sound card, or of raw input")

    array = command("array", "draw where an array's microphones are, or list the known devices")
    array.add("array ARRAY", f"{_ARRAY_HELP} (default: list the devices)", nargs="?")

    check = command("check", "look for dead, swapped or delayed channels and other faults")
    _add_recording(check, without_array=f"{_CLOSE_HELP}, which is also recognised without it")

    calibrate = command("calibrate", "estimate the microphones' positions, and write them to a file for --array")
    _add_recording(calibrate, without_array="it is a guess to be corrected, and its axes are kept")
    calibrate.add("-o --output ARRAY.json", "the array file to write", type=Path, required=True)
    calibrate.switch("--overwrite", "replace that file if it exists")

    download = command("download", "download the speech, the noise and the tables that the recipes train on")
    summary = "speech (7 GB), noise (1.3 GB), librimix, or more-speech (54 GB) (default: the first three)"
    download.add("parts PART", summary, nargs="*")
    download.add(
        "-o --output DIR", "the folder to fill, or to resume in (default: corpora)", type=Path, default="corpora"
    )
    download.add("--mirror URL", "a server that has all the files under their own names (default: their publishers)")

    simulate = command("simulate", "simulate a bank of rooms for training")
    simulate.add("--rooms N", "the number of rooms (default: %(default)s)", type=_count, default=1000)
    simulate.add("--seed N", "the random seed; give each bank another (default: 0)", type=_index, default=0)
    simulate.add("--array ARRAY", f"{_ARRAY_HELP} (default: a random array in each room)")
    summary = "the kind of rooms: varied (default), or the paper's, around linear:4:0.05 unless --array is given"
    simulate.add("--style varied|librimix", summary, default="varied")

    librimix = command("librimix", "build the MC-LibriMix data set from LibriSpeech and the published tables")
    librimix.add("source SOURCE", "the folder that holds LibriSpeech, metadata and reverb_params", type=Path)
    summary = "build only this table, such as libri2mix_dev-clean; repeat it for several (default: all)"
    librimix.add("--table NAME", summary, action="append", default=[])
    librimix.add("--limit N", "build only the first N mixtures of each table", type=_count)

    for builder in (simulate, librimix):
        builder.add("-o --output DIR", "the folder to write to, or to resume work in", type=Path, required=True)
        builder.add("--jobs N", "work in N processes (default: one per core)", type=_count, default=os.cpu_count() or 1)

    train = command("train", "train a model from a recipe, or resume its training")
    train.add("recipe RECIPE", "a TOML file of settings, such as training/steered.toml, or a run to resume", type=Path)
    train.add("-o --output DIR", "the folder for the training run (default: runs/RECIPE_NAME)", type=Path)
    summary = "change a setting of the recipe, as in training.steps=1000; repeat it for several"
    train.add("--set TABLE.KEY=VALUE", summary, action="append", default=[])
    train.switch("--budget", "apply the recipe's smaller [budget] settings; the default folder then ends in -budget")

    evaluate = command("evaluate", "score a model on labelled data")
    summary = "a lhotse manifest, or a folder with such manifests, recordings.json, responses.json or MC-LibriMix"
    evaluate.add("data DATA", summary, type=Path)
    evaluate.add("--array ARRAY", f"{_ARRAY_HELP}; it serves the recordings that name none")
    _add_model(evaluate)
    evaluate.switch("--known-count", "tell the model how many people speak")
    evaluate.switch("--oracle-directions", "give the model the true directions, and score only the separation")
    evaluate.switch("--oracle-masks", "beamform with masks from the clean references, in place of the model's")
    evaluate.switch("--paper-search", "find the speakers by the paper's peak search and clustering, without tracking")
    evaluate.switch("--frames", "also score the localisation in each frame")
    evaluate.switch("--intervals", "also print 95 %% bootstrap confidence intervals")
    evaluate.switch("--no-pesq", "leave out PESQ, which is the slowest score")
    summary = "the largest azimuth error at which a speaker counts as found (default: 5)"
    evaluate.add("--tolerance DEG", summary, type=_number(float, "0 or more degrees", lowest=0), default=5.0)
    summary = "the time on each side of a reference boundary that the DER leaves out (default: 0.25)"
    evaluate.add("--collar SECONDS", summary, type=_number(float, "0 or more seconds", lowest=0), default=0.25)
    evaluate.add("--jobs N", "score N recordings at a time (default: 1)", type=_count, default=1)
    evaluate.add("--limit N", "score only the first N recordings of each set", type=_count)
    evaluate.add("--speech DIR", "the speech to play through the impulse responses of responses.json", type=Path)
    summary = "use only these microphones of responses.json, or these channels of a manifest, counted from 0"
    evaluate.add("--microphones I,J,...", summary, type=_indices)
    evaluate.add("--json FILE", "also write the scores of every recording to this file", type=Path)

    export = command("export", "convert a model to TFLite, ONNX or another format, and check it against Keras")
    export.add("model MODEL", "steered, mc-cruse, the folder of a training run, or a .keras file")
    _add_networks(export)
    export.add("--array ARRAY", _ARRAY_HELP, required=True)
    export.add("--format savedmodel|tflite|onnx|numpy", "the format to convert to", required=True)
    export.add("-o --output DIR", "the folder for the exported model, called a bundle", type=Path, required=True)
    export.switch("--overwrite", "replace an earlier bundle in that folder")
    export.add("--quantize float16|int8", "shrink the weights; tflite takes either, and onnx takes int8")
    export.add("--frames N", "process N frames of 16 ms in each call (default: 1)", type=_count, default=1)
    export.add("--slots N", "compute masks for up to N speakers in each call (default: 4)", type=_count, default=4)
    export.switch("--static", "fix all sizes and list the tensors' indices, for small runtimes such as TFLite Micro")
    export.add("--check-audio FILE", "check on this recording from the array (default: built-in speech)", type=Path)

    options, unknown = parser.parse_known_args(arguments)
    if unknown:  # argparse would point to the help of `mwslc`, which does not list the command's options.
        commands.choices[options.command].error(f"`{options.command}` does not take `{' '.join(unknown)}`")
    return options


def _add_recording(
    parser: _Parser, more: str = "", without_array: str = f"{_CLOSE_HELP}; without it, the recording decides"
) -> None:
    """Add the recording and its array. `without_array` ends the help of `--array`."""
    summary = f"an audio or video file with a channel for each microphone, or a mono file for each microphone{more}"
    parser.add("recordings RECORDING", summary, type=Path, nargs="+")
    parser.add("--array ARRAY", f"{_ARRAY_HELP}; {without_array}")
    _add_raw_format(parser, "a raw file, which has no header")


def _add_separation(parser: _Parser) -> None:
    """Add the options that choose how a recording is separated, and what is written with its tracks."""
    parser.switch("--report", "also write report.html, one file to send, with a timeline and the audio")
    summary = "how to store the tracks: as 32-bit float WAV (default), or in an integer format that more programs open"
    parser.add("--track-format float|wav16|wav24|flac", summary, default="float")
    _add_speakers(parser)
    _add_model(parser)
    _add_repairs(parser)
    _add_editing(parser)


def _add_raw_format(parser: _Parser, source: str) -> None:
    parser.add("--rate HZ", f"the sample rate of {source}", type=_count)
    parser.add("--channels N", "the number of its channels (default: as many as --array has)", type=_count)
    parser.add("--encoding u8|s16|s24|s32|f32|f64", "the raw samples' little-endian type (default: s16)", default="s16")


def _add_speakers(parser: _Parser) -> None:
    parser.add("--speakers N", "the number of people who speak (default: count them)", type=_count)
    _add_directions(parser)


def _add_directions(parser: _Parser) -> None:
    summary = "a speaker's azimuth in degrees, counter-clockwise from +x; repeat it for each one (default: find them)"
    azimuth = _number(float, "an azimuth in degrees; for two speakers, write --direction 40 --direction 155")
    parser.add("--direction DEG", summary, dest="directions", type=azimuth, action="append")
    summary = "who speaks when, as RTTM or Audacity labels, such as an edited speakers.rttm (default: find out)"
    parser.add("--turns FILE", summary, type=_turns_file)


def _add_editing(parser: _Parser) -> None:
    parser.switch("--labels", "also write labels.txt, with who speaks when, for Audacity")
    parser.switch("--room-tone", "also write room_tone.wav, the room's steady sound at its true level, without speech")
    parser.switch("--mixdown", "also write mixdown.wav, in which all speakers are equally loud, at -23 LUFS")
    summary = "turn the room and the other speakers down by at most this many dB in each track (default: no limit)"
    parser.add("--max-attenuation DB", summary, type=_number(float, "a number of dB from 0 up, such as 20", 0))


def _turns_file(text: str) -> object:
    from mwslc_tf.inputs.turns import TurnsFile  # This imports NumPy, which would slow down --help.

    return TurnsFile(Path(text))


def _add_model(parser: _Parser, separates: bool = True) -> None:
    """Add `--model`, and for a command that `separates`, the options that choose how its masks become tracks."""
    summary = "steered (default), mc-cruse (for linear:4:0.05), a folder from `train` or `export`, or a .keras file"
    parser.add("--model NAME_OR_PATH", summary, default="steered")
    _add_networks(parser)
    if separates:
        summary = "the beamformer that makes the tracks: wpd (default) also removes reverberation; mvdr is the paper's"
        parser.add("--beamformer wpd|mvdr", summary, default="wpd")
        summary = "skip the neural post-filter after wpd; this is quicker, but leaves more noise and crosstalk"
        parser.add_argument("--no-post-filter", dest="post_filter", action="store_false", help=summary)


def _add_repairs(parser: _Parser) -> None:
    summary = "warn of faulty channels, but do not invert, shift, patch or leave out any"
    parser.add_argument("--no-repairs", dest="repairs", action="store_false", help=summary)


def _add_networks(parser: _Parser) -> None:
    summary = "use this run's refiner, speech detector or embedding, not the pretrained one; repeat it for several"
    parser.add("--networks RUN", summary, action="append", default=[])


def _number(kind: type[float], expected: str, lowest: float = -math.inf) -> Callable[[str], float]:
    """Return a function that parses a finite int or float, or else says what was `expected`."""

    def parse(text: str) -> float:
        with suppress(ValueError, OverflowError):
            if math.isfinite(value := kind(text)) and value >= lowest:
                return value
        raise argparse.ArgumentTypeError(f"{text!r} is not {expected}")

    return parse


_count, _index = (_number(int, f"a whole number of at least {lowest}", lowest) for lowest in (1, 0))


def _indices(text: str) -> list[float]:
    return [_index(part) for part in text.split(",")]


def _speaker_name(text: str) -> tuple[int, str]:
    number, _, name = text.partition("=")
    if not (number.isdecimal() and name.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a speaker's number and name, as in 1=Chair")
    return int(number), name


def _shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal() and 1 <= int(index) <= int(count)):
        raise argparse.ArgumentTypeError(f"{text!r} is not I/N with I from 1 to N, as in 2/8")
    return int(index), int(count)
