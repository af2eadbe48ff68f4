"""Write a bundle's raw files for a device program: its test vectors, and the tables for steering around a body."""

from pathlib import Path

import numpy as np

from mwslc_tf.core import steering
from mwslc_tf.core.geometry import SPEED_OF_SOUND
from mwslc_tf.core.messages import collected_messages
from mwslc_tf.core.stft import FREQUENCIES, HOP, stft
from mwslc_tf.exporting.self_check import VECTOR_BLOCKS, check_audio, check_directions
from mwslc_tf.pipeline.streams.stream import Stream
from mwslc_tf.runtime.bundles.bundle import Bundle
from mwslc_tf.runtime.bundles.estimator import BundleEstimator
from mwslc_tf.runtime.bundles.manifest import BODY_FOLDER, VECTORS_FOLDER, Manifest

_FRAMES = 128


def write_vectors(folder: Path, manifest: Manifest, bundle: BundleEstimator) -> None:
    """Write the first blocks of `check_audio`, with the graph's inputs and outputs on the bundle's own runtime."""
    frames = VECTOR_BLOCKS * manifest.frames
    audio = check_audio(manifest.array, frames)[: frames * HOP]
    directions = check_directions(manifest.array)[: manifest.slots]
    inputs, outputs = zip(*bundle.blocks(stft(audio)[:frames], directions), strict=True)
    vectors = {"audio": audio}
    for blocks in (inputs, outputs):
        vectors |= {name: np.stack([block[name] for block in blocks]) for name in blocks[0] if "state_" not in name}
    write_raw(folder / VECTORS_FOLDER, vectors)


def write_stream_vectors(folder: Path) -> None:
    """Write two seconds of audio, with the speakers and tracks that `Stream` gives for it with the finished bundle.

    They go into a subfolder, because released clients take every file in the vectors' folder for one of the graph's
    tensors.
    """
    bundle = Bundle(folder)
    audio = check_audio(bundle.array, _FRAMES)
    vectors = stream_vectors(bundle, audio)
    linear_tracks = stream_vectors(bundle, audio, post_filter=False)["tracks"]
    write_raw(folder / VECTORS_FOLDER / "stream", {**vectors, "audio": audio, "linear_tracks": linear_tracks})


def write_body_tables(folder: Path, manifest: Manifest) -> None:
    """Write the pressure's series around the array's body, if it has one, and the phases of the network's grid."""
    array = manifest.array
    if array.body is None:
        return
    series = array.body.series(array.positions, 2 * np.pi * FREQUENCIES / SPEED_OF_SOUND)
    tables = {"series": np.stack([series.real, series.imag], axis=-1)}
    if "grid_steering" in manifest.inputs:
        towards = steering.grid_vectors(array, manifest.on_sphere)
        tables["grid_phases"] = np.angle(array.steering_vectors(towards, steering.PAIR_FREQUENCIES))
    write_raw(folder / BODY_FOLDER, tables)


def stream_vectors(bundle: Bundle, audio: np.ndarray, post_filter: bool = True) -> dict[str, np.ndarray]:
    """Return what `mwslc-check` compares for this audio (samples, microphones), by file name.

    That is the `input` (samples, channels) as the device would record it, the `tracks` (samples, speakers), and the
    `azimuths` in degrees and `confidences`, both (hops, speakers). The diariser's `log_odds` (speakers,) before the
    flush are an intermediate value, which shows a wrong cue long before a decision does.
    """
    array = bundle.array
    with collected_messages():  # Warnings about this synthetic audio would only puzzle the user.
        stream = Stream(array.subset(np.arange(len(array))), model=bundle, post_filter=post_filter)
        blocks = stream.push(audio)
        log_odds = np.array([person.log_odds for person in stream._output.people])
        blocks += stream.flush()
    tracks = np.zeros((len(audio), len(blocks[-1].speakers)))
    azimuths_deg, confidences = np.full((2, len(blocks), tracks.shape[1]), np.nan)
    for hop, block in enumerate(blocks):
        for column, speaker in enumerate(block.speakers):
            tracks[block.start : block.start + block.samples, column] = speaker.audio
            azimuths_deg[hop, column], confidences[hop, column] = speaker.azimuth_deg, speaker.confidence
    recorded = np.zeros((len(audio), array.needed_channels), np.float32)
    recorded[:, list(array.channels or range(len(array)))] = audio
    recorded[:, list(array.inverted)] *= -1
    speakers = {"azimuths": azimuths_deg, "confidences": confidences, "log_odds": log_odds}
    return {"input": recorded, "tracks": tracks, **speakers}


def write_raw(folder: Path, vectors: dict[str, np.ndarray]) -> None:
    """Create `folder`, and write each array into a file of raw little-endian float32."""
    folder.mkdir()
    for name, values in vectors.items():
        (folder / f"{name}.f32").write_bytes(values.astype("<f4").tobytes())
