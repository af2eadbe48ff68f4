"""The steered network, which locates speakers and estimates their masks with one set of weights for every array.

The design is our own; its training target is the paper's MW-SLC. The array enters only through tables of steering
vectors, against which `spatial_layers` matches every bin. Three parts follow:

    1. The bin embedding describes each pair of bins regardless of direction, and weights its reliability.
    2. The direction branch pools the bins' votes, and applies circular convolutions over azimuth.
    3. The mask branch runs once for each requested direction, with shared weights.

It thus computes the paper's two uses of the coding, its mean over frequency and its values at the speakers' directions,
without ever forming the whole tensor of frames, bins and directions.
"""

import keras
from keras import KerasTensor
from keras.layers import Concatenate

from mwslc_tf.core import sphere, steering
from mwslc_tf.core.errors import check_choice
from mwslc_tf.core.stft import BINS
from mwslc_tf.networks import spatial_layers as spatial
from mwslc_tf.networks.activity import ModelWithActivity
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
# In mixed-precision training, the layers on powers and matches keep this precision, and so do the outputs. At low
# frequencies, the matches of all directions differ by less than bfloat16 resolves.
_PRECISION = "float32"


def build_steered(
    bin_channels: int = 16, direction_channels: int = 32, mask_channels: int = 32, *, grid: str = "azimuth"
) -> keras.Model:
    """Return an untrained steered network. It is causal, and every tensor has a leading batch axis.

    The inputs are `spectrum` (frames, 257, microphones, 2), with real and imaginary parts, and the tables
    `grid_steering`, `geometry` and `speaker_steering` from `mwslc_tf.core.steering`.

    Three outputs are (frames, 90, 1), on 90 azimuths. `coding` is the MW-SLC averaged over frequency, `presence` is the
    probability that someone who has spoken is there, and `rise` is 1 - cos(elevation) of that speaker. The output
    `masks` (speakers, frames, 256, 2) holds, for each direction in `speaker_steering` and each bin above DC, the ratio
    mask and the direct path's share of the bin's power.

    With `grid="sphere"`, `coding` and `presence` are (frames, 90, 5), on five rings of elevation in the array's own
    frame, and there is no `rise`. `speaker_steering` then has a first axis for segments of 16 frames, so that the masks
    can follow a moving speaker. The further output `activity` (frames, 90, 5) is the probability that someone speaks
    from there, however quietly. Its target is the paper's SLC, held for 0.2 s.

    Examples can be padded to one shape. An unused microphone is all zeros in `spectrum` and in both steering tables. An
    unused speaker slot is all zeros in `speaker_steering`, and its `masks` target is -1. Padding changes neither the
    other outputs nor the loss.
    """
    check_choice("grid", grid, steering.GRIDS)
    on_sphere = grid == "sphere"
    inputs = {name: keras.Input(shape, name=name) for name, shape in input_shapes(on_sphere).items()}
    unit, power = spatial.ChannelNormalise(dtype=_PRECISION)(inputs["spectrum"])
    products = spatial.OuterProduct(dtype=_PRECISION)(unit)
    paired, pair_coherence = spatial.PairBins(dtype=_PRECISION)(products)
    match = spatial.Match(dtype=_PRECISION)([paired, inputs["grid_steering"]])
    summary = spatial.MatchSummary(dtype=_PRECISION)(match)
    embedding = _bin_embedding(power, products, [summary, pair_coherence], bin_channels)
    reliability = Pointwise(4, "sigmoid", offset=-1.0)(embedding)
    rings, strides = (sphere.RINGS, list(sphere.RING_STRIDES)) if on_sphere else (steering.RINGS, None)
    votes = spatial.PooledVotes(_BANDS, rings, strides=strides, dtype=_PRECISION)([match, summary, reliability])
    directions = _direction_features(votes, inputs["geometry"], direction_channels)
    used = spatial.UsedSlots(dtype=_PRECISION)(inputs["speaker_steering"])
    speaker_match = spatial.Match(dtype=_PRECISION)([products, inputs["speaker_steering"]])
    speaker_features = spatial.SpeakerFeatures(dtype=_PRECISION)([speaker_match, summary], used=used)
    values = sphere.RINGS if on_sphere else 1
    outputs = {
        "coding": _output(values, -4.5, "coding")(directions),
        "presence": _output(values, -2.5, "presence")(directions),
    }
    if on_sphere:
        outputs["activity"] = _output(values, -2.5, "activity")(directions)
    else:
        outputs["rise"] = _output(1, -3.0, "rise")(directions)
    outputs["masks"] = _masks(speaker_features, embedding, used, mask_channels)
    return (ModelWithActivity if on_sphere else keras.Model)(inputs, outputs, name="steered")


def input_shapes(on_sphere: bool) -> dict[str, tuple[int | None, ...]]:
    """Return the shapes of the network's inputs, without the batch axis."""
    segments = (None,) if on_sphere else ()
    return {**INPUT_SHAPES, "speaker_steering": (*segments, *INPUT_SHAPES["speaker_steering"])}


def _bin_embedding(power: KerasTensor, products: KerasTensor, paired: list[KerasTensor], channels: int) -> KerasTensor:
    """Return features (batch, frames, 128, channels) of each pair of bins that do not depend on its direction.

    They are learnt from the level relative to the past, which shows onsets, and from the coherence over time and
    frequency, which shows whether one source dominates.
    """
    recent, long_term = (RunningAverage(decay, dtype=_PRECISION)(power) for decay in (0.7, 0.98))
    references = (recent, long_term, MeanOver(-2, dtype=_PRECISION)(long_term))
    per_bin = [spatial.LogRatio(dtype=_PRECISION)([power, reference]) for reference in references]
    per_bin.append(FrameCoherence(dtype=_PRECISION)(products))
    features = Concatenate()([Regroup(steering.BIN_PAIRS)(Concatenate()(per_bin)), *paired])
    local = CausalConv(channels, frames=3)(PositionBias()(Pointwise(channels)(features)))
    # The whole spectrum at once shows harmonics and formants, which tell a voice from other sounds.
    full_band = Pointwise(64, "relu")(Regroup(1)(Pointwise(4)(local)))
    averages = [RunningAverage(decay)(full_band) for decay in (0.7, 0.95)]
    full_band = Pointwise(64, "relu")(Concatenate()([full_band, *averages]))
    context = Regroup(steering.BIN_PAIRS)(Pointwise(steering.BIN_PAIRS * 4, gain=0.3)(full_band))
    return CausalConv(channels)(BroadcastAdd()([local, Pointwise(channels)(context)]))


def _direction_features(votes: KerasTensor, geometry: KerasTensor, channels: int) -> KerasTensor:
    """Return features (batch, frames, 90, channels) of each azimuth, from the pooled votes and the array's geometry.

    Running averages accumulate the votes over several time scales. Three residual blocks then compare each azimuth with
    its neighbours and with the mean over the whole circle.
    """
    evidence = Pointwise(channels)(votes)
    long_term = FrameNormalise()(RunningAverage(0.988)(evidence))
    x = Pointwise(channels)(Concatenate()([evidence, RunningAverage(0.8)(evidence), long_term]))
    x = BroadcastAdd()([x, Pointwise(channels, gain=0.5)(geometry)])
    for decay in (0.9, 0.988, 0.97):
        local = CircularConv(channels, 5)(x)
        update = Pointwise(channels, gain=0.5)(Concatenate()([local, RunningAverage(decay)(local)]))
        x = BroadcastAdd()([x, update, Pointwise(channels, gain=0.3)(MeanOver(-2)(local))])
    return CircularConv(channels, 3)(x)


def _masks(speaker_features: KerasTensor, embedding: KerasTensor, used: KerasTensor, channels: int) -> KerasTensor:
    """Return the masks (batch, speakers, frames, 256, 2), computed on groups of four bins.

    All speakers share the weights, and interact through a mean over the speakers, so any number of them is allowed.
    """
    per_speaker, shared = (Pointwise(channels)(Regroup(_MASK_POSITIONS)(x)) for x in (speaker_features, embedding))
    x = PositionBias()(BroadcastAdd()([per_speaker, shared]))
    local = CausalConv(channels)(x)
    full_band = Pointwise(64, "relu")(Regroup(1)(Pointwise(4)(local)))
    full_band = Pointwise(64, "relu")(Concatenate()([full_band, RunningAverage(0.8)(full_band)]))
    context = Regroup(_MASK_POSITIONS)(Pointwise(_MASK_POSITIONS * 8, gain=0.3)(full_band))
    update = Pointwise(channels)(Concatenate()([local, RunningAverage(0.85)(local), context]))
    x = BroadcastAdd()([x, update, Pointwise(channels, gain=0.3)(MeanOver(1)(local, used=used))])
    logits = Concatenate()([CausalConv(channels)(x), x])
    masks = _output(2 * steering.NETWORK_BINS // _MASK_POSITIONS, -1.5)(logits)
    return Regroup(steering.NETWORK_BINS, dtype=_PRECISION, name="masks")(masks)


def _output(units: int, offset: float, name: str | None = None) -> Pointwise:
    """Return an output layer, whose sigmoids start near sigmoid(offset)."""
    return Pointwise(units, "sigmoid", gain=0.1, offset=offset, dtype=_PRECISION, name=name)
