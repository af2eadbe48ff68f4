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
    _write_raw(folder / VECTORS_FOLDER, vectors)


def write_stream_vectors(folder: Path) -> None:
    """Write two seconds of audio, with the azimuths and tracks that `Stream` gives for it with the finished bundle.

    They go into a subfolder, because released clients take every file in the vectors' folder for one of the graph's
    tensors.
    """
    bundle = Bundle(folder)
    audio = check_audio(bundle.array, _FRAMES)
    tracks, azimuths_deg = _streamed(bundle, audio, post_filter=True)
    linear_tracks, _ = _streamed(bundle, audio, post_filter=False)
    vectors = {"audio": audio, "azimuths": azimuths_deg, "linear_tracks": linear_tracks, "tracks": tracks}
    _write_raw(folder / VECTORS_FOLDER / "stream", vectors)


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
    _write_raw(folder / BODY_FOLDER, tables)


def _streamed(bundle: Bundle, audio: np.ndarray, post_filter: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the tracks (samples, speakers), and each hop's azimuths (hops, speakers) in degrees."""
    with collected_messages():  # Warnings about this synthetic audio would only puzzle the user.
        microphones = bundle.array.subset(np.arange(len(bundle.array)))  # The audio has no other channels.
        stream = Stream(microphones, model=bundle, post_filter=post_filter)
        blocks = stream.push(audio) + stream.flush()
    tracks = np.zeros((len(audio), len(blocks[-1].speakers)))
    azimuths_deg = np.full((_FRAMES, tracks.shape[1]), np.nan)
    for block in blocks:
        for column, speaker in enumerate(block.speakers):
            tracks[block.start : block.start + block.samples, column] = speaker.audio
            azimuths_deg[block.start // HOP, column] = speaker.azimuth_deg
    return tracks, azimuths_deg


def _write_raw(folder: Path, vectors: dict[str, np.ndarray]) -> None:
    """Create `folder`, and write each array into a file of raw little-endian float32."""
    folder.mkdir()
    for name, values in vectors.items():
        (folder / f"{name}.f32").write_bytes(values.astype("<f4").tobytes())
