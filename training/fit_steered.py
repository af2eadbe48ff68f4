"""Train the steered network with plain Keras, as a starting point for experiments that a recipe cannot express.

Run: python training/fit_steered.py ROOM_BANK SPEECH_FOLDER model.keras
"""

import argparse
from pathlib import Path

import keras

from mwslc_tf.data import Corpus, SceneSampler, room_paths
from mwslc_tf.data.pipeline import scene_dataset
from mwslc_tf.networks import build_steered, steered_losses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rooms", type=Path, help="a bank from `mwslc simulate`")
    parser.add_argument("speech", type=Path, help="a folder of speech")
    parser.add_argument("output", type=Path, help="the .keras file to write")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=4.0, help="the length of a scene")
    options = parser.parse_args()

    sampler = SceneSampler(room_paths(options.rooms), Corpus(options.speech))
    scenes = scene_dataset(sampler, seconds=options.seconds, batch_size=2, seed=0)
    model = build_steered()
    model.compile(keras.optimizers.Muon(3e-3, global_clipnorm=1.0), **steered_losses(), jit_compile=False)
    model.fit(scenes, steps_per_epoch=options.steps, shuffle=False)
    model.save(options.output)


if __name__ == "__main__":
    main()
