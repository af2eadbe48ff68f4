"""Complete batches to examples inside the training step, in `keras.ops`.

The steering tables and the targets are many times larger than the audio, so they are computed where they are used.
Everything here is float32 whatever the training's precision, and XLA can compile all but `without_padding`.
"""

from typing import Any

import numpy as np
from keras import ops

from mwslc_tf.core import sphere
from mwslc_tf.core.steering import NETWORK_BINS, PAIR_FREQUENCIES
from mwslc_tf.core.stft import BINS, FREQUENCIES, frame_count
from mwslc_tf.data.examples import targets
from mwslc_tf.data.examples.steered import FIELD_AXES
from mwslc_tf.networks.input_layers import transform
from mwslc_tf.networks.tensors import Tensor, precise_einsum

Tensors = dict[str, Tensor]

_PAIR_RADIANS_PER_S = (2 * np.pi * PAIR_FREQUENCIES).astype(np.float32)
_BIN_RADIANS_PER_S = (2 * np.pi * FREQUENCIES[1:]).astype(np.float32)


def coding_example(batch: Tensors, coding: str) -> tuple[Any, ...]:
    """Return a batch of `CodingBatches` as (inputs, target) or (inputs, target, weights), as `coding_dataset` does."""
    direct = _stft(batch["direct"])
    masks = targets.ratio_masks(direct)[..., 1:] if coding.startswith("mw-") else targets.speech_activity(direct)
    inputs = {name: batch[name] for name in ("audio", "directions")} if "directions" in batch else batch["audio"]
    target = targets.full_coding(masks, ops.convert_to_tensor(batch["curves"]))
    return (inputs, target, batch["weights"]) if "weights" in batch else (inputs, target)


def steered_example(batch: Tensors, grid: str, activity: bool = False) -> tuple[Tensors, Tensors]:
    """Return a batch of `SteeredBatches` as the inputs and the targets of `build_steered`'s network with that grid.

    An unused microphone is zero in the spectrum and in both tables. An unused slot is zero in `speaker_steering`, and
    its `masks` are -1, which the loss ignores. With `activity`, the grid "sphere" has that target as well.
    """
    batch = {name: ops.convert_to_tensor(value) for name, value in batch.items()}
    mixture, direct = _stft(batch["audio"]), _stft(batch["direct"])
    speaker_steering = _speaker_steering(batch)
    inputs = {
        "spectrum": ops.transpose(ops.stack(mixture), [1, 3, 4, 2, 0]),
        "grid_steering": _grid_steering(batch),
        "geometry": batch["geometry"],
        "speaker_steering": speaker_steering if grid == "sphere" else speaker_steering[:, 0],
    }
    ratio_masks = targets.ratio_masks(direct, _stft(batch["noise"][:, None]))
    direct_masks = targets.direct_masks(direct, (mixture[0][:, :1], mixture[1][:, :1]))
    masks = ops.stack([_in_slots(batch, ratio_masks), _in_slots(batch, direct_masks)], axis=-1)
    if grid != "sphere":
        return inputs, {**_azimuth_targets(batch, ratio_masks), "masks": masks}
    weights = {"coding": ops.mean(ratio_masks, axis=-1), "presence": targets.has_spoken(ratio_masks)}
    if activity:
        weights["activity"] = targets.is_speaking(direct)
    return inputs, {**_sphere_targets(batch, weights), "masks": masks}


def without_padding(batch: Tensors) -> Tensors:
    """Return a batch of `SteeredBatches` without the microphones, speakers and slots that none of its scenes uses.

    This shortens a step on a CPU. The shapes then depend on the data, which XLA does not allow.
    """
    is_used = {
        "microphones": ops.max(batch["pair_scale"], axis=(0, 2)),
        "speakers": ops.max(ops.abs(batch["direct"]), axis=(0, 2)),
        "slots": ops.max(batch["slot_is_used"], axis=0),
    }
    if "overlaps" in batch:
        is_used["overlaps"] = ops.max(batch["overlaps"], axis=(0, 2))
    cuts: dict[int | str, slice] = {
        axis: slice(ops.max(ops.where(used > 0, ops.arange(used.shape[0]), 0)) + 1) for axis, used in is_used.items()
    }
    axes = FIELD_AXES["azimuth"] | FIELD_AXES["sphere"]
    return {
        name: value[(slice(None), *(cuts.get(axis, slice(None)) for axis in axes[name]))]
        for name, value in batch.items()
    }


def _stft(signals: Tensor) -> targets.Spectrum:
    """Return the spectrum (batch, signals, frames, bins) of audio (batch, signals, samples)."""
    batch, count, samples = ops.shape(signals)
    real, imag = transform(ops.reshape(signals, (-1, samples)), samples)
    shape = (batch, count, frame_count(samples), BINS)
    return ops.reshape(real, shape), ops.reshape(imag, shape)


def _grid_steering(batch: Tensors) -> Tensor:
    """Return the table of `core.steering.array_inputs`, (batch, BIN_PAIRS, microphones^2, 270)."""
    weights = batch["pair_scale"][:, None]
    if "pair_weights" in batch:
        weights = weights * batch["pair_weights"]
    return _match_table(batch["grid_lead_s"][:, None] * _PAIR_RADIANS_PER_S[:, None, None], weights)


def _speaker_steering(batch: Tensors) -> Tensor:
    """Return the tables of `core.steering.path_steering`, (batch, segments, NETWORK_BINS, microphones^2, slots)."""
    size, segments, slots, microphones = ops.shape(batch["slot_lead_s"])
    # The bins are the last axis until the end, because a CPU broadcasts slowly over a short one.
    phases = ops.reshape(batch["slot_lead_s"], (size, segments * slots, microphones, 1)) * _BIN_RADIANS_PER_S
    is_used = ops.tile(batch["slot_is_used"], (1, segments))
    table = _match_table(phases, is_used[..., None, None] * batch["pair_scale"][:, None])
    table = ops.reshape(table, (size, segments, slots, microphones * microphones, NETWORK_BINS))
    return ops.transpose(table, [0, 1, 4, 3, 2])


def _match_table(phases: Tensor, weights: Tensor) -> Tensor:
    """Return weights[i, j] * (Re + Im)(a_i conj(a_j)) for the steering vectors a = exp(j phases).

    `phases` is (batch, n, M, m), `weights` is (batch, n or 1, M, M), and the result is (batch, n, M^2, m).
    """
    real, imag = ops.cos(phases), ops.sin(phases)
    table = real[:, :, :, None] * (real - imag)[:, :, None] + imag[:, :, :, None] * (real + imag)[:, :, None]
    batch, rows, microphones, columns = ops.shape(phases)
    return ops.reshape(table * weights[..., None], (batch, rows, microphones * microphones, columns))


def _in_slots(batch: Tensors, masks: Tensor) -> Tensor:
    """Return each slot's mask above DC, (batch, slots, frames, NETWORK_BINS): 0 for nobody, and -1 if it is unused."""
    chosen = precise_einsum("bas,bstk->batk", batch["slot_speaker"], masks[..., 1:])
    return chosen + (batch["slot_is_used"] - 1)[..., None, None]


def _azimuth_targets(batch: Tensors, masks: Tensor) -> Tensors:
    """Return `coding` and `presence`, (batch, frames, azimuths, 1), and `rise` with `presence` as its weight."""
    curves, has_spoken = batch["curves"][:, :, None], targets.has_spoken(masks)
    presence = targets.frame_coding(has_spoken, curves)
    return {
        "coding": targets.averaged_coding(masks, batch["curves"], batch["overlaps"])[..., None],
        "presence": presence[..., None],
        "rise": ops.stack([targets.nearest_value(batch["rise"], has_spoken, curves), presence], axis=-1),
    }


def _sphere_targets(batch: Tensors, speaker_weights: Tensors) -> Tensors:
    """Return a target (batch, frames, azimuths, rings) for each of the named weights (batch, speakers, frames)."""
    curves = targets.sphere_curves(batch["paths"], batch["rings"], batch["grid_deg"])
    size, speakers, frames = ops.shape(curves)[:3]
    curves = ops.reshape(curves, (size, speakers, frames, sphere.RINGS * sphere.AZIMUTHS))

    def on_grid(weights: Tensor) -> Tensor:
        coding = ops.reshape(targets.frame_coding(weights, curves), (size, frames, sphere.RINGS, sphere.AZIMUTHS))
        return ops.transpose(coding, [0, 1, 3, 2])

    return {name: on_grid(weights) for name, weights in speaker_weights.items()}
