"""The steered network: one set of weights for every array. docs/method.md explains it."""

import keras
from keras import KerasTensor
from keras.layers import Concatenate

from mwslc_tf.core import sphere, steering
from mwslc_tf.core.errors import check_choice
from mwslc_tf.core.stft import BINS
from mwslc_tf.networks import spatial_layers as spatial
from mwslc_tf.networks.position_layers import (
    BroadcastAdd,
    CircularConv,
    FrameNormalise,
    MeanOver,
    Pointwise,
    PositionBias,
    Regroup,
)
from mwslc_tf.networks.temporal_layers import CausalConv, FrameCoherence, RunningAverage

INPUT_SHAPES: dict[str, tuple[int | None, ...]] = {
    "spectrum": (None, BINS, None, 2),
    "grid_steering": (steering.BIN_PAIRS, None, steering.AZIMUTHS * steering.RINGS),
    "geometry": (steering.AZIMUTHS, steering.GEOMETRY_FEATURES),
    "speaker_steering": (steering.NETWORK_BINS, None, None),
}
_BANDS = 8
_MASK_POSITIONS = 64


def build_steered(
    bin_channels: int = 16, direction_channels: int = 32, mask_channels: int = 32, *, grid: str = "azimuth"
) -> keras.Model:
    """The causal functional model. Every tensor has a leading batch axis.

    Inputs: `spectrum` (frames, 257, microphones, 2), real and imaginary parts; and the tables `grid_steering`,
    `geometry` and `speaker_steering` of `mwslc_tf.core.steering`.

    Outputs on 90 azimuths, each (frames, 90, 1): `coding`, MW-SLC averaged over frequency; `presence`, whether someone
    has spoken from there; `rise`, 1 - cos(elevation) of that speaker. At the asked directions: `masks`
    (speakers, frames, 256, 2), the ratio mask and the direct path's share of each bin above DC.

    With `grid="sphere"`, `coding` and `presence` are (frames, 90, 5), on five rings in the array's own frame, and there
    is no `rise`. `speaker_steering` then has a first axis for segments of 16 frames, so that masks follow a walker.
    """
    check_choice("grid", grid, steering.GRIDS)
    on_sphere = grid == "sphere"
    inputs = {name: keras.Input(shape, name=name) for name, shape in input_shapes(on_sphere).items()}
    unit, power = spatial.ChannelNormalise()(inputs["spectrum"])
    products = spatial.OuterProduct()(unit)
    paired, pair_coherence = spatial.PairBins()(products)
    match = spatial.Match()([paired, inputs["grid_steering"]])
    summary = spatial.MatchSummary()(match)
    embedding = _bin_embedding(power, products, [summary, pair_coherence], bin_channels)
    trust = Pointwise(4, "sigmoid", offset=-1.0)(embedding)
    rings, strides = (sphere.RINGS, list(sphere.RING_STRIDES)) if on_sphere else (steering.RINGS, None)
    votes = spatial.PooledVotes(_BANDS, rings, strides=strides)([match, summary, trust])
    directions = _direction_features(votes, inputs["geometry"], direction_channels)
    asked = spatial.SpeakerFeatures()([spatial.Match()([products, inputs["speaker_steering"]]), summary])
    values = sphere.RINGS if on_sphere else 1
    outputs = {
        "coding": Pointwise(values, "sigmoid", gain=0.1, offset=-4.5, name="coding")(directions),
        "presence": Pointwise(values, "sigmoid", gain=0.1, offset=-2.5, name="presence")(directions),
    }
    if not on_sphere:
        outputs["rise"] = Pointwise(1, "sigmoid", gain=0.1, offset=-3.0, name="rise")(directions)
    outputs["masks"] = _masks(asked, embedding, mask_channels)
    return keras.Model(inputs, outputs, name="steered")


def input_shapes(on_sphere: bool) -> dict[str, tuple[int | None, ...]]:
    """The network's inputs, without the batch axis."""
    segments = (None,) if on_sphere else ()
    return {**INPUT_SHAPES, "speaker_steering": (*segments, *INPUT_SHAPES["speaker_steering"])}


def _bin_embedding(power: KerasTensor, products: KerasTensor, paired: list[KerasTensor], channels: int) -> KerasTensor:
    """What each pair of bins holds, whatever its direction: an onset, one source or many, speech or noise."""
    recent, lasting = RunningAverage(0.7)(power), RunningAverage(0.98)(power)
    per_bin = [spatial.LogRatio()([power, reference]) for reference in (recent, lasting, MeanOver(-2)(lasting))]
    per_bin.append(FrameCoherence()(products))
    features = Concatenate()([Regroup(steering.BIN_PAIRS)(Concatenate()(per_bin)), *paired])
    local = CausalConv(channels, frames=3)(PositionBias()(Pointwise(channels)(features)))
    # The whole spectrum at once shows harmonics and formants, which tell a voice from other sounds.
    whole = Pointwise(64, "relu")(Regroup(1)(Pointwise(4)(local)))
    whole = Pointwise(64, "relu")(Concatenate()([whole, RunningAverage(0.7)(whole), RunningAverage(0.95)(whole)]))
    context = Regroup(steering.BIN_PAIRS)(Pointwise(steering.BIN_PAIRS * 4, gain=0.3)(whole))
    return CausalConv(channels)(BroadcastAdd()([local, Pointwise(channels)(context)]))


def _direction_features(votes: KerasTensor, geometry: KerasTensor, channels: int) -> KerasTensor:
    """Gather evidence over time, and let each direction weigh it against its neighbours' and the whole circle's."""
    evidence = Pointwise(channels)(votes)
    lasting = FrameNormalise()(RunningAverage(0.988)(evidence))
    x = Pointwise(channels)(Concatenate()([evidence, RunningAverage(0.8)(evidence), lasting]))
    x = BroadcastAdd()([x, Pointwise(channels, gain=0.5)(geometry)])
    for decay in (0.9, 0.988, 0.97):
        local = CircularConv(channels, 5)(x)
        update = Pointwise(channels, gain=0.5)(Concatenate()([local, RunningAverage(decay)(local)]))
        x = BroadcastAdd()([x, update, Pointwise(channels, gain=0.3)(MeanOver(-2)(local))])
    return CircularConv(channels, 3)(x)


def _masks(asked: KerasTensor, embedding: KerasTensor, channels: int) -> KerasTensor:
    """Masks for any number of directions, with the same weights for each, on groups of four bins."""
    own, shared = (Pointwise(channels)(Regroup(_MASK_POSITIONS)(x)) for x in (asked, embedding))
    x = PositionBias()(BroadcastAdd()([own, shared]))
    local = CausalConv(channels)(x)
    whole = Pointwise(64, "relu")(Regroup(1)(Pointwise(4)(local)))
    whole = Pointwise(64, "relu")(Concatenate()([whole, RunningAverage(0.8)(whole)]))
    context = Regroup(_MASK_POSITIONS)(Pointwise(_MASK_POSITIONS * 8, gain=0.3)(whole))
    update = Pointwise(channels)(Concatenate()([local, RunningAverage(0.85)(local), context]))
    x = BroadcastAdd()([x, update, Pointwise(channels, gain=0.3)(MeanOver(1)(local))])
    logits = Concatenate()([CausalConv(channels)(x), x])
    masks = Pointwise(2 * steering.NETWORK_BINS // _MASK_POSITIONS, "sigmoid", gain=0.1, offset=-1.5)(logits)
    return Regroup(steering.NETWORK_BINS, name="masks")(masks)
