"""`mwslc stream` locates and separates the speakers of a sound card, a pipe or a file, block by block."""

import logging
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from io import BufferedIOBase
from pathlib import Path
from typing import TextIO, cast

from threadpoolctl import threadpool_limits

from mwslc_tf.arrays.descriptions import describe_array
from mwslc_tf.cli.failures import EXPECTED_ERRORS
from mwslc_tf.cli.hints import hints_from
from mwslc_tf.core.errors import InputError
from mwslc_tf.core.geometry import MicrophoneArray
from mwslc_tf.core.interrupts import deferring_signals
from mwslc_tf.core.messages import collected_messages
from mwslc_tf.core.results import StreamBlock, Utterance
from mwslc_tf.inputs.channels import microphone_channels
from mwslc_tf.inputs.live_sources import LiveInput, Overrun, describe_devices, file_input, pipe_input, sound_card_input
from mwslc_tf.inputs.sources import open_source
from mwslc_tf.outputs.display import Display
from mwslc_tf.outputs.documents import describe_filters
from mwslc_tf.outputs.folder import claiming, refuse_to_replace
from mwslc_tf.outputs.pipes import MixPipe, discard_if_stalled
from mwslc_tf.outputs.recorder import Recorder
from mwslc_tf.outputs.stream_lines import StreamLines
from mwslc_tf.outputs.utterance_files import UtteranceFiles, claiming_for_utterances
from mwslc_tf.pipeline.beamformer import BeamformerSettings
from mwslc_tf.pipeline.close.signals import CLOSE, check_channel_count, names_close, seems_close
from mwslc_tf.pipeline.streams.stream import Stream, stream_array
from mwslc_tf.runtime.bundles.bundle import open_model

_OVERRUN = "audio was lost in an overrun at %.1f s; close other programs, or add --no-post-filter or --beamformer mvdr"
_logger = logging.getLogger(__name__)


def run(options: Namespace) -> None:
    if options.list_devices:
        print(describe_devices())
        return
    if options.stdout and sys.stdout.isatty():
        raise InputError("--stdout writes raw audio, but nothing takes it; pipe it into a program, or add > FILE")
    model = open_model(options.model, options.networks)
    is_close = names_close(options.array) or (options.array is None and model.array is None and _is_close_file(options))
    array = None if is_close else stream_array(options.array, model)
    with ExitStack() as stack:
        if options.output is not None:
            stack.enter_context(claiming(options.output))
            refuse_to_replace(options.output, options.overwrite, [options.input] if options.input else [])
        if options.utterances is not None:
            stack.enter_context(claiming_for_utterances(options.utterances, options.overwrite))
        source = _open(options, array)
        if array is None:
            check_channel_count(source.channels)
        else:
            microphone_channels(array, source.channels)  # This raises an InputError if the input does not fit.
        stream = Stream(
            CLOSE if array is None else array,
            source.sample_rate,
            model,
            options.beamformer,
            delay_s=options.delay,
            post_filter=options.post_filter,
            repairs=options.repairs,
            directions=options.directions,
            utterances=options.utterances is not None,
        )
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
        files = options.utterances and UtteranceFiles(options.utterances, source.sample_rate, source.origin)
        json_file, terminal = _text_outputs(options)
        display = Display(terminal, None if array is None else array.azimuth_grid(), source.channels)
        lines = StreamLines(json_file, display, source.sample_rate, stream.latency_s)
        follower = _Follower(stream, lines, recorder, files, MixPipe(sys.stdout.buffer) if options.stdout else None)
        try:
            follower.follow(source)
        finally:
            display.write("\n")
        if not follower.has_had_audio:
            _logger.warning("%s ended before any audio came, so there are no results; check its source", source.name)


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


def _text_outputs(options: Namespace) -> tuple[TextIO | None, TextIO | None]:
    """Return the file for the JSON lines and the terminal for the display, or None for what is not wanted."""
    main = sys.stderr if options.stdout else sys.stdout
    if main.isatty():
        return (main, None) if options.json else (None, main)
    return main, sys.stderr if sys.stderr.isatty() else None


class _Follower:
    """Passes a source's audio through the stream, and its blocks first to the files, and then to the readers.

    If the source fails, a reader leaves or a signal comes, the files still get all that the stream holds back.
    """

    def __init__(
        self,
        stream: Stream,
        lines: StreamLines,
        recorder: Recorder | None,
        utterance_files: UtteranceFiles | None,
        mix: MixPipe | None,
    ) -> None:
        self._stream, self._lines, self._mix = stream, lines, mix
        self._recorder, self._utterance_files = recorder, utterance_files
        self._blocks: deque[StreamBlock] = deque()  # These, and the next, are stored and have yet to be reported.
        self._utterances: deque[tuple[Utterance, Path]] = deque()
        self._can_go_on, self.has_had_audio = True, False

    def follow(self, source: LiveInput) -> None:
        """Run until the source ends."""
        try:
            for audio in source.blocks:
                if isinstance(audio, Overrun):
                    self._lines.report_overrun(audio.samples)
                    _logger.warning(_OVERRUN, self._lines.time_s)
                else:
                    self._store(partial(self._stream.push, audio))
                    self._report()
            self._store(self._stream.flush)
            self._report()
        except (KeyboardInterrupt, *EXPECTED_ERRORS):
            self._end_early()
            raise

    def _store(self, advance: Callable[[], list[StreamBlock]]) -> None:
        """Advance the stream and write its blocks to the files. A signal waits, so that neither is left half done."""
        with deferring_signals():
            blocks, self._can_go_on = advance(), False  # A failed write leaves a gap, after which nothing may follow.
            for block in blocks:
                if self._recorder is not None:
                    self._recorder.write(block)
                if self._utterance_files is not None:
                    self._utterances.extend(zip(block.utterances, self._utterance_files.write(block), strict=True))
                self._blocks.append(block)
                self.has_had_audio = True
            self._can_go_on = True

    def _report(self) -> None:
        while self._blocks:
            block = self._blocks.popleft()
            if self._mix is not None:
                self._mix.write(block)
            self._lines.report_speakers(block)
        self._report_utterances()

    def _report_utterances(self) -> None:
        while self._utterances:
            self._lines.report_utterance(*self._utterances.popleft())

    def _end_early(self) -> None:
        """Store the rest, and report its utterances if anyone still reads. The audio on standard output just stops."""
        for file in (sys.stdout, sys.stderr):
            discard_if_stalled(file)
        if self._can_go_on and self.has_had_audio:
            self._store(self._stream.flush)
        with suppress(OSError):
            self._report_utterances()
