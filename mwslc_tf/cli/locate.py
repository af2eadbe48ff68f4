"""`mwslc locate` prints the speakers of a recording, and writes no tracks."""

import json
from argparse import Namespace
from collections.abc import Sequence

from mwslc_tf.cli.hints import hints_from
from mwslc_tf.core.results import Location
from mwslc_tf.core.threads import using_threads
from mwslc_tf.inputs.listing import ListedRecording, require_one_recording
from mwslc_tf.inputs.verified import VerifiedSource
from mwslc_tf.outputs.documents import (
    RESULT_VERSION,
    counted,
    describe_findings,
    describe_location,
    rounded_azimuth,
    rttm,
)
from mwslc_tf.pipeline.files.pipeline import FilePipeline
from mwslc_tf.pipeline.request import SpeakerRequest


@using_threads()
def run(options: Namespace) -> None:
    pipeline = FilePipeline(options.array, options.model, networks=options.networks, repairs=options.repairs)
    recording = require_one_recording(options.recordings, hints_from(options, pipeline.array))
    request = request_for(options, pipeline, recording)
    with VerifiedSource(recording).verifying() as source:
        located = pipeline.locate(source, request, progress=True)
    if options.json:
        speakers = [describe_location(location) for location in located.locations]
        content = {"speakers": speakers, **describe_findings(located, pipeline.array)}
        print(json.dumps({"format": "mwslc-locations", "version": RESULT_VERSION, **content}))
    elif options.rttm:
        print(rttm(recording.id, located.locations), end="")
    else:
        print_locations(located.locations)


def request_for(
    options: Namespace, pipeline: FilePipeline, recording: ListedRecording, is_alone: bool = True
) -> SpeakerRequest:
    """Return what the options say of a recording's speakers. Unless it `is_alone`, it is one of a batch."""
    turns = None if options.turns is None else options.turns.of(recording, is_alone)
    return pipeline.request(options.speakers, options.directions, turns)


def print_locations(locations: Sequence[Location]) -> None:
    """Print the number of speakers, and a line for each with their azimuth or channel, speaking time and elevation."""
    print(counted(len(locations), "speaker"))
    for number, location in enumerate(locations, 1):
        seconds = sum(end - start for start, end in location.segments)
        azimuth = f"{rounded_azimuth(location.azimuth_deg):5.1f} degrees"
        place = azimuth if location.channel is None else f"channel {location.channel}"
        name = "" if location.name is None else f" ({location.name})"
        line = f"speaker {number}{name}: {place}, {seconds:.1f} s of speech"
        print(line if location.elevation_deg is None else f"{line}, elevation {location.elevation_deg:.0f} degrees")
