"""`mwslc locate`."""

import json
from argparse import Namespace
from collections.abc import Sequence

from mwslc_tf.audio import read_audio
from mwslc_tf.output import RESULT_VERSION, describe_location
from mwslc_tf.results import Location
from mwslc_tf.separator import Separator


def run(options: Namespace) -> None:
    separator = Separator(options.array, model=options.model)
    locations = separator.locate(*read_audio(options.recording), speakers=options.speakers)
    if options.json:
        speakers = [describe_location(location) for location in locations]
        print(json.dumps({"format": "mwslc-locations", "version": RESULT_VERSION, "speakers": speakers}))
    else:
        print_locations(locations)


def print_locations(locations: Sequence[Location]) -> None:
    """The count, then a line per speaker."""
    print(f"{len(locations)} speaker{'' if len(locations) == 1 else 's'}")
    for number, location in enumerate(locations, 1):
        seconds = sum(end - start for start, end in location.segments)
        print(f"speaker {number}: {describe_location(location)['azimuth_deg']:5.1f} degrees, {seconds:.1f} s of speech")
