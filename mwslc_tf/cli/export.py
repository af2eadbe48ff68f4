"""`mwslc export` converts a model to a bundle that runs without Keras."""

import logging
from argparse import Namespace

from mwslc_tf.core.errors import writing_to
from mwslc_tf.core.tensorflow_startup import without_harmless_lines
from mwslc_tf.exporting.export import export_model
from mwslc_tf.inputs.audio import read_audio


@without_harmless_lines()  # TensorFlow's converters log start-up lines, which would hide the result.
def run(options: Namespace) -> None:
    logging.getLogger("tensorflow").setLevel(logging.ERROR)
    names = ("quantize", "frames", "slots", "static", "overwrite", "networks")
    settings = {name: getattr(options, name) for name in names}
    audio = None if options.check_audio is None else read_audio(options.check_audio)
    with writing_to(options.output):
        differences = export_model(
            options.model, options.array, options.format, options.output, check_audio=audio, **settings
        )
    listed = ", ".join(f"{name} {value:.2g}" for name, value in differences.items())
    print(f"The exported model agrees with Keras. The largest differences are: {listed}.")
    print(f"Use it with --model {options.output}")
