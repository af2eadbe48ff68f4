"""`mwslc separate`."""

from argparse import Namespace

from mwslc_tf.array_spec import describe_array, parse_array
from mwslc_tf.audio import read_audio
from mwslc_tf.cli.locate import print_locations
from mwslc_tf.output import check_destination, write_separation
from mwslc_tf.separator import Separator


def run(options: Namespace) -> None:
    array = parse_array(options.array)
    separator = Separator(array, model=options.model, beamformer=options.beamformer)
    audio, sample_rate = read_audio(options.recording)
    check_destination(options.output, options.overwrite)
    separation = separator.separate(audio, sample_rate, speakers=options.speakers)
    details = {
        "recording": str(options.recording),
        "array": describe_array(array),
        "model": options.model,
        "beamformer": options.beamformer,
    }
    write_separation(options.output, separation, details)
    print_locations(separation.speakers)
    print(f"results are in {options.output}")
