"""`mwslc separate` on a list of recordings."""

import logging
from argparse import Namespace
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

from tqdm import tqdm

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.messages import collected_messages
from mwslc_tf.core.threads import take_share_of_threads
from mwslc_tf.inputs.hints import Hints
from mwslc_tf.inputs.listing import Listed, list_recordings
from mwslc_tf.outputs.folder import check_destination
from mwslc_tf.outputs.separation import is_finished, separate_to_folder
from mwslc_tf.pipeline.offline import Pipeline
from mwslc_tf.pipeline.request import Request

_logger = logging.getLogger(__name__)
_worker_pipeline: Pipeline


class _Outcome(NamedTuple):
    speakers: int | None  # None after a failure
    messages: list[str]


def run_batch(options: Namespace, pipeline: Pipeline, hints: Hints) -> None:
    """Give each recording a folder of its own, and go on past those that fail."""
    check_destination(options.output, overwrite=True)
    index, shards = options.shard or (1, 1)
    recordings = list_recordings(options.recordings, options.output, hints)[index - 1 :: shards]
    waiting = [one for one in recordings if options.overwrite or not is_finished(one, options.output / one.name)]
    failed = []
    outcomes = zip(waiting, _outcomes(options, pipeline, waiting), strict=True)
    for recording, outcome in tqdm(outcomes, total=len(waiting), unit="recording", disable=None, leave=False):
        with tqdm.external_write_mode():
            for message in outcome.messages:
                _logger.warning("%s: %s", recording.title, message)
            if outcome.speakers is None:
                failed.append(recording.title)
            else:
                print(
                    f"{recording.title}: {outcome.speakers} speaker(s) in {options.output / recording.name}", flush=True
                )
    print(
        f"{len(waiting) - len(failed)} separated, {len(recordings) - len(waiting)} already finished, "
        f"{len(failed)} failed"
    )
    if failed:
        names = ", ".join(failed if len(failed) <= 5 else [*failed[:5], "..."])
        raise InputError(f"{len(failed)} recording(s) failed ({names}); mend them and run the same command again")


def _outcomes(options: Namespace, pipeline: Pipeline, recordings: Sequence[Listed]) -> Iterator[_Outcome]:
    jobs = min(options.jobs, len(recordings))
    if jobs <= 1:
        yield from map(partial(_separate, options, pipeline), recordings)
        return
    pool = ProcessPoolExecutor(jobs, get_context("spawn"), _start_worker, (options, jobs))
    try:
        for future in [pool.submit(_separate_in_worker, options, recording) for recording in recordings]:
            try:
                yield future.result()
            except BrokenExecutor:
                yield _Outcome(None, ["a worker process was killed; try fewer --jobs"])
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(options: Namespace, jobs: int) -> None:
    global _worker_pipeline
    take_share_of_threads(jobs)
    logging.getLogger("mwslc_tf").setLevel(logging.INFO)
    _worker_pipeline = Pipeline(options.array, options.model, options.beamformer, options.post_filter)


def _separate_in_worker(options: Namespace, recording: Listed) -> _Outcome:
    return _separate(options, _worker_pipeline, recording)


def _separate(options: Namespace, pipeline: Pipeline, recording: Listed) -> _Outcome:
    """Warnings are collected, so that they can be shown with the recording's name."""
    with collected_messages() as messages:
        try:
            request = Request.of(pipeline.array, options.speakers, options.directions)
            settings = {"overwrite": options.overwrite, "report": options.report, "track_format": options.track_format}
            locations = separate_to_folder(
                pipeline, recording, options.output / recording.name, {"model": options.model}, request, **settings
            )
        except Exception as error:  # whatever went wrong with this recording, the others still get their turn
            return _Outcome(None, [*messages, str(error) if isinstance(error, InputError) else repr(error)])
    return _Outcome(len(locations), messages)
