"""`mwslc stream` locates and separates the speakers of a sound card, a pipe or a file, block by block."""

import json
import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from io import BufferedIOBase
from pathlib import Path
from typing import Any, cast

from threadpoolctl import threadpool_limits

from mwslc_tf.arrays.descriptions import describe_array
from mwslc_tf.cli.hints import hints_from
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.messages import collected_messages
from mwslc_tf.core.results import StreamBlock, StreamSpeaker
from mwslc_tf.inputs.channels import microphone_channels
from mwslc_tf.inputs.live_sources import LiveInput, Overrun, describe_devices, file_input, pipe_input, sound_card_input
from mwslc_tf.inputs.sources import open_source
from mwslc_tf.outputs.display import Display
from mwslc_tf.outputs.documents import describe_filters, describe_place
from mwslc_tf.outputs.folder import claiming, refuse_to_replace
from mwslc_tf.outputs.recorder import Recorder
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.close.signals import CLOSE, check_channel_count, names_close, seems_close
from mwslc_tf.pipeline.streams.stream import Stream, stream_array
from mwslc_tf.runtime.bundles.bundle import open_model

STREAM_VERSION = 1
_REPORT_INTERVAL_S = 0.092  # This is 0.1 s less half a frame, so that the frame nearest to 0.1 s is reported.
_OVERRUN = "audio was lost in an overrun at %.1f s; close other programs, or add --no-post-filter or --beamformer mvdr"
_logger = logging.getLogger(__name__)


def run(options: Namespace) -> None:
    if options.list_devices:
        print(describe_devices())
        return
    model = open_model(options.model, options.networks)
    is_close = names_close(options.array) or (options.array is None and model.array is None and _is_close_file(options))
    array = None if is_close else stream_array(options.array, model)
    with ExitStack() as stack:
        if options.output is not None:
            stack.enter_context(claiming(options.output))
            refuse_to_replace(options.output, options.overwrite, [options.input] if options.input else [])
        source = _open(options, array)
        if array is None:
            check_channel_count(source.channels)
        else:
            microphone_channels(array, source.channels)  # This raises an InputError if the input does not fit.
        settings = {"delay_s": options.delay, "post_filter": options.post_filter, "repairs": options.repairs}
        stream = Stream(CLOSE if array is None else array, source.sample_rate, model, options.beamformer, **settings)
        stack.enter_context(threadpool_limits(1))
        recorder = None
        if options.output is not None:
            details = {
                "recording": source.name,
                "array": CLOSE if array is None else describe_array(array),
                "model": options.model,
                "networks": options.networks,
                **describe_filters(BeamformerSettings(options.beamformer, options.post_filter), is_close),
                "delay_s": options.delay,
            }
            recorder = Recorder(options.output, Path(source.name).stem, source.sample_rate, details, source.origin)
            stack.enter_context(recorder)
        _follow(source, stream, recorder, array, prints_json=options.json or not sys.stdout.isatty())


def _is_close_file(options: Namespace) -> bool:
    """Return whether the input is a file, which can be read ahead, and has a microphone for each person."""
    if options.input is None or str(options.input) == "-" or not options.input.is_file():
        return False
    with collected_messages():  # The file's warnings come again when it is opened for the stream.
        return seems_close(open_source([options.input], hints_from(options, None)))


def _open(options: Namespace, array: MicrophoneArray | None) -> LiveInput:
    """Return the sound card, the file or standard input, whichever the options name."""
    hints = hints_from(options, array)
    channels = options.channels or hints.channels or (2 if array is None else array.needed_channels)
    is_raw = options.input is None or (str(options.input) == "-" and options.rate is not None)
    if array is None and is_raw and options.channels is None:
        raise InputError("--array close does not say how many channels to read; give --channels")
    if options.input is None:
        return sound_card_input(options.device, options.rate, channels)
    if options.device is not None:
        raise InputError(f"--device chooses a sound card, but {options.input} is given as input; leave out one of them")
    if str(options.input) != "-":
        return file_input(options.input, hints)
    if sys.stdin.isatty():
        raise InputError("the input is -, but nothing is piped in; use it as in `arecord ... | mwslc stream -`")
    return pipe_input(cast(BufferedIOBase, sys.stdin.buffer), options.rate, channels, options.encoding)


def _follow(
    source: LiveInput, stream: Stream, recorder: Recorder | None, array: MicrophoneArray | None, prints_json: bool
) -> None:
    """Record every block. Report the speakers ten times a second, and at once when one appears, starts or stops."""

    def emit(**content: Any) -> None:
        if prints_json:
            print(json.dumps(content), flush=True)

    emit(format="mwslc-stream", version=STREAM_VERSION, sample_rate=source.sample_rate, latency_s=stream.latency_s)
    # If the JSON lines go to a pipe or a file, standard error is free for the display.
    terminal = sys.stderr if prints_json else sys.stdout
    is_free = terminal.isatty() and not (prints_json and sys.stdout.isatty())
    display = Display(terminal if is_free else None, None if array is None else array.azimuth_grid(), source.channels)
    time_s, due_s, activity = 0.0, 0.0, list[bool]()
    try:
        for event in _events(source, stream):
            if isinstance(event, Overrun):
                lost_s = None if event.samples is None else round(event.samples / source.sample_rate, 3)
                emit(time_s=time_s, overrun=True, lost_s=lost_s)
                display.write("\n")
                _logger.warning(_OVERRUN, time_s)
                continue
            if recorder is not None:
                recorder.write(event)
            time_s = round(event.start / source.sample_rate, 3)
            if (latest := [speaker.active for speaker in event.speakers]) != activity or time_s >= due_s:
                due_s, activity = time_s + _REPORT_INTERVAL_S, latest
                emit(time_s=time_s, speakers=[_describe(speaker) for speaker in event.speakers])
                display.show(time_s, event.speakers)
    finally:
        display.write("\n")
    if not due_s:
        _logger.warning("%s ended before any audio came, so there are no results; check its source", source.name)


def _describe(speaker: StreamSpeaker) -> dict[str, Any]:
    """Return the speaker's entry in a JSON line."""
    entry = {"id": speaker.id, **describe_place(speaker.azimuth_deg, speaker.channel), "active": speaker.active}
    if speaker.channel is None:  # An array's lines are also those of the exported clients.
        del entry["channel"]
    return entry if speaker.same_as is None else {**entry, "same_as": speaker.same_as}


def _events(source: LiveInput, stream: Stream) -> Iterator[StreamBlock | Overrun]:
    """Yield the stream's output blocks and the source's overruns, in the order in which they happen."""
    for block in source.blocks:
        yield from [block] if isinstance(block, Overrun) else stream.push(block)
    yield from stream.flush()
