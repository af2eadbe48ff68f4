"""Run the refiner, a neural post-filter that estimates a speaker's direct path from several beamformer outputs."""

import numpy as np

from mwslc_tf.backend.refining.estimates import SpeakerEstimates
from mwslc_tf.backend.refining.features import auxiliary_signals, bin_features, frequency_profile
from mwslc_tf.core.resources import PRETRAINED
from mwslc_tf.runtime.graph import Graph
from mwslc_tf.runtime.small_networks import NumpyNetwork, SmallNetwork, SmallNetworks, pretrained_networks

REFINER_FOLDER = PRETRAINED / "refiner"
REACH_FRAMES = 20  # The network and its features read this many frames on each side of a frame.
_CACHED_FRAMES = 16


def refine(
    estimates: SpeakerEstimates, is_wanted: np.ndarray | None = None, networks: SmallNetworks = pretrained_networks
) -> np.ndarray:
    """Return one speaker's refined spectrum (frames, bins).

    Each bin is the network's complex gain times the reference from `bin_features`, which has the WPD output's phase and
    its locally smoothed magnitude. Frames where `is_wanted` (frames,) is false are skipped, and stay zero.
    """
    refined = np.zeros_like(estimates.wpd)
    is_wanted = np.ones(len(refined), bool) if is_wanted is None else is_wanted
    if not is_wanted.any():
        return refined
    # The wanted frames and their context are joined into one sequence, so that the network runs once. No wanted frame's
    # receptive field crosses a joint.
    read = np.flatnonzero(np.convolve(is_wanted, np.ones(2 * REACH_FRAMES + 1))[REACH_FRAMES:-REACH_FRAMES])
    signals = auxiliary_signals(estimates)
    profile = frequency_profile(estimates, signals)
    features, reference = bin_features(estimates, profile.mean_power, signals, read)
    kept = np.flatnonzero(is_wanted[read])
    gain = _complex_gain(networks("refiner"), features[None], profile.features[None, None], kept)
    refined[is_wanted, 1:] = gain.view(np.complex64)[0, ..., 0] * reference[kept]
    share = np.abs(refined[:, 1]) / (np.abs(estimates.wpd[:, 1]) + 1e-12)
    # The network leaves out the DC bin, which gets the attenuation of its neighbour.
    refined[:, 0] = np.minimum(share, 1) * estimates.wpd[:, 0]
    return refined


def _complex_gain(network: SmallNetwork, bins: np.ndarray, profile: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Return the network's output (1, len(frames), 256, 2) at the frames with these indices.

    The last layers, from the one that splits bands into bins, have the largest tensors and read no other frames. In
    NumPy they are run on a few frames at a time, which fit the cache.
    """
    if not isinstance(network, NumpyNetwork):
        return network.run(bins=bins, profile=profile).take(frames, axis=1)
    graph = network.graph
    *_, (bands,) = (node["inputs"] for node in graph.description["nodes"] if node["type"] == "BandDense")
    profile_tensors = graph.step({"profile": profile}, _profile_outputs(graph), {})[0]
    trunk = graph.step({**profile_tensors, "bins": bins}, [bands], {})[0][bands]
    parts = np.split(frames, range(_CACHED_FRAMES, len(frames), _CACHED_FRAMES))
    indices = (slice(part[0], part[-1] + 1) if np.ptp(part) < len(part) else part for part in parts)  # A slice is free.
    blocks = ({**profile_tensors, "bins": bins[:, index], bands: trunk[:, index]} for index in indices)
    return np.concatenate([graph.step(block, ["gain"], {})[0]["gain"] for block in blocks], axis=1)


def _profile_outputs(graph: Graph) -> list[str]:
    """Return the names of the tensors that depend only on the input `profile` and feed the per-frame layers."""
    profile_tensors, outputs = {"profile:0"}, set[str]()
    for node in graph.description["nodes"]:
        if profile_tensors.issuperset(node["inputs"]):
            profile_tensors.add(f"{node['name']}:0")
        else:
            outputs |= profile_tensors.intersection(node["inputs"])
    return sorted(outputs)
