"""Run a training command on two mirrored devices, and on two workers that are restarted after the first epoch.

As a program, it takes a folder and the command. TensorFlow fixes its devices and its cluster once in a process, so each
start needs its own. These are forked from this one, which has imported TensorFlow but has not started it.
"""

import json
import multiprocessing
import os
import socket
import sys
from pathlib import Path

import numpy as np
import tensorflow as tf

from mwslc_tf.cli.main import main
from mwslc_tf.fitting import trainer


def train(command, weights_path, devices=1, tf_config=None):
    """Run the command, and store each device's copy of the last weights."""
    os.environ["TF_CONFIG"] = json.dumps(tf_config or {})
    (processor,), fit = tf.config.list_physical_devices("CPU"), trainer._fit
    tf.config.set_logical_device_configuration(processor, [tf.config.LogicalDeviceConfiguration()] * devices)

    def fit_and_keep(run, recipe, task, model, backend):
        fit(run, recipe, task, model, backend)
        copies = zip(*(backend.strategy.experimental_local_results(one.value) for one in model.weights), strict=True)
        np.save(weights_path, [np.concatenate([np.ravel(weight.numpy()) for weight in copy]) for copy in copies])

    trainer._fit = fit_and_keep
    sys.exit(main(command))


def train_together(*arguments_of_each):
    fork = multiprocessing.get_context("fork")
    processes = [fork.Process(target=train, args=arguments, daemon=True) for arguments in arguments_of_each]
    for process in processes:
        process.start()
    for process in processes:
        process.join(300)
        assert process.exitcode == 0


def configs_of_two_workers():
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        cluster = {"worker": [f"127.0.0.1:{server.getsockname()[1]}" for server in (one, other)]}
    return [{"cluster": cluster, "task": {"type": "worker", "index": index}} for index in range(2)]


if __name__ == "__main__":
    folder, command = Path(sys.argv[1]), sys.argv[2:]
    mirrored = [*command, f"--output={folder / 'mirrored'}", "--set=training.devices=mirrored"]
    train_together((mirrored, folder / "mirrored.npy", 2))
    for epochs in (1, 2):
        shared = [*command, f"--output={folder / 'workers'}", f"--set=training.epochs={epochs}"]
        configs = enumerate(configs_of_two_workers())
        train_together(*((shared, folder / f"worker-{index}.npy", 1, config) for index, config in configs))
