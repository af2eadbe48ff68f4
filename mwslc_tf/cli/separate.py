"""`mwslc separate` writes the tracks of one recording, or of each recording in a batch."""

import logging
from argparse import Namespace
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from mwslc_tf.cli.failures import explain
from mwslc_tf.cli.hints import hints_from
from mwslc_tf.cli.locate import print_locations, request_for
from mwslc_tf.core.errors import InputError, MachineError
from mwslc_tf.core.messages import collected_messages
from mwslc_tf.core.results import Location
from mwslc_tf.core.threads import take_share_of_threads
from mwslc_tf.core.workers import worker_processes
from mwslc_tf.inputs.listing import ListedRecording, list_recordings, recording_or_none
from mwslc_tf.outputs.documents import counted
from mwslc_tf.outputs.folder import REPORT_FILE, claiming
from mwslc_tf.outputs.separation import is_finished, separate_to_folder
from mwslc_tf.pipeline.files.editing import EditingRequest
from mwslc_tf.pipeline.files.pipeline import FilePipeline

_logger = logging.getLogger(__name__)
_worker_pipeline: FilePipeline  # Each worker process loads the model once, and keeps it here.


class _Outcome(NamedTuple):
    """What became of one recording of a batch. `status` is the exit status that it would have had alone."""

    status: int
    messages: list[str]
    speakers: int = 0


def run(options: Namespace) -> None:
    pipeline = pipeline_of(options)
    pipeline.require_masks()
    pipeline.request(options.speakers, options.directions)  # A batch would repeat its error.
    if options.turns is not None:
        options.turns.read()
    hints = hints_from(options, pipeline.array)
    if options.shard is not None or (recording := recording_or_none(options.recordings, hints)) is None:
        index, shards = options.shard or (1, 1)
        _run_batch(options, pipeline, list_recordings(options.recordings, options.output, hints)[index - 1 :: shards])
        return
    if len(recording.files) > 1:
        _logger.info("the channels are read in this order: %s", ", ".join(path.name for path in recording.files))
    print_locations(separate_one(options, pipeline, recording, options.output, progress=True))
    advice = f"; open {options.output / REPORT_FILE} in a browser" if options.report else ""
    print(f"The results are in {options.output}{advice}")


def pipeline_of(options: Namespace) -> FilePipeline:
    return FilePipeline(
        options.array, options.model, options.beamformer, options.post_filter, options.networks, options.repairs
    )


def separate_one(
    options: Namespace,
    pipeline: FilePipeline,
    recording: ListedRecording,
    folder: Path,
    progress: bool = False,
    is_alone: bool = True,
) -> list[Location]:
    """Separate one recording into the folder, as the options ask, and return its speakers."""
    request = request_for(options, pipeline, recording, is_alone)
    details = {"model": options.model, "networks": options.networks}
    settings = {"overwrite": options.overwrite, "report": options.report, "track_format": options.track_format}
    settings["editing"] = EditingRequest(options.room_tone, options.mixdown, options.max_attenuation)
    settings["labels"] = options.labels or (options.turns is not None and options.turns.has_labels)
    settings["turns_path"] = None if options.turns is None else options.turns.path
    with claiming(folder):
        return separate_to_folder(pipeline, recording, folder, details, request, progress=progress, **settings)


def _run_batch(options: Namespace, pipeline: FilePipeline, recordings: list[ListedRecording]) -> None:
    """Separate each unfinished recording into its subfolder. If some fail, raise only after the rest are done."""
    waiting = [one for one in recordings if options.overwrite or not is_finished(one, options.output / one.name)]
    failed: dict[str, int] = {}
    with ExitStack() as stack:
        if waiting:
            stack.enter_context(claiming(options.output, options.shard))
        outcomes: Iterable[_Outcome] = (_try(options, recording, pipeline) for recording in waiting)
        if (jobs := min(options.jobs, len(waiting))) > 1:
            map_in_workers = stack.enter_context(worker_processes(jobs, partial(_start_worker, options, jobs)))
            outcomes = map_in_workers(partial(_try, options), waiting)
        progress = tqdm(waiting, unit="recording", disable=None, leave=False)
        for recording, outcome in zip(progress, outcomes, strict=True):
            with tqdm.external_write_mode():
                for message in outcome.messages:
                    _logger.warning("%s: %s", recording.title, message)
                if outcome.status:
                    failed[recording.title] = outcome.status
                else:
                    folder = options.output / recording.name
                    print(f"{recording.title}: {counted(outcome.speakers, 'speaker')}, in {folder}", flush=True)
    finished = len(recordings) - len(waiting)
    print(f"{len(waiting) - len(failed)} separated, {finished} already finished, {len(failed)} failed")
    if finished:
        _logger.info("finished recordings were skipped, whatever options made them; add --overwrite to redo them")
    if failed:
        names = ", ".join(list(failed)[:5]) + (", ..." if len(failed) > 5 else "")
        raise (MachineError if 1 in failed.values() else InputError)(
            f"{counted(len(failed), 'recording')} failed ({names}); fix the causes above, and run the command again"
        )


def _start_worker(options: Namespace, jobs: int) -> None:
    global _worker_pipeline
    take_share_of_threads(jobs)
    logging.getLogger("mwslc_tf").setLevel(logging.INFO)
    _worker_pipeline = pipeline_of(options)


def _try(options: Namespace, recording: ListedRecording, pipeline: FilePipeline | None = None) -> _Outcome:
    """Separate a recording with this pipeline or the worker's, and return its messages to be shown with its name."""
    with collected_messages() as messages:
        try:
            folder = options.output / recording.name
            speakers = separate_one(options, pipeline or _worker_pipeline, recording, folder, is_alone=False)
        except Exception as error:  # Whatever went wrong with this recording, the others still get their turn.
            message, status = explain(error)
            return _Outcome(status, [*messages, message])
    return _Outcome(0, messages, len(speakers))
