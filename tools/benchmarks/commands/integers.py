"""What full-integer quantisation does to the steered network's static TFLite graph."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.scene import VALIDATION_SPEECH, BenchmarkScene
from benchmarks.scores import si_sdr_gains
from benchmarks.tables import Output, TableRow, cell
from mwslc_tf.arrays.descriptions import parse_array
from mwslc_tf.core.geometry import MicrophoneArray, angular_distance
from mwslc_tf.core.steering import grid_table
from mwslc_tf.core.stft import SAMPLE_RATE, istft, stft
from mwslc_tf.data import Corpus
from mwslc_tf.data.cases import Case, spatialise
from mwslc_tf.data.rooms.builder import random_room
from mwslc_tf.data.scenes import SPEECH_RMS
from mwslc_tf.runtime.bundles.estimator import BundleEstimator
from mwslc_tf.runtime.bundles.manifest import Manifest
from mwslc_tf.runtime.bundles.sessions import GraphRuntimeError, open_session
from mwslc_tf.runtime.bundles.tflite_constants import unpack_model
from mwslc_tf.runtime.graph import Tensors

_SPEAKERS, _SECONDS, _CALIBRATION_SCENES, _CALIBRATION_STRIDE = 2, 3, 4, 3
_LEARNT_KINDS = ("CONV_2D", "FULLY_CONNECTED")

_Example = tuple[BenchmarkScene, np.ndarray]  # It is a scene, and its speakers' (azimuth, elevation) in degrees.


def integers(
    data: Path, speech: str = VALIDATION_SPEECH, array: str = "respeaker-usb-4", limit: int = 8, seed: int = 1004
) -> Output:
    """Quantise the weights and activations of `steered`, and compare it with float32 on two speakers in random rooms.

    Other rooms calibrate the activations' ranges, at the same level and with the states that the float32 graph has.
    The ratio mask gets the true directions, and is applied to the first microphone.
    """
    microphones, voices = parse_array(array), Corpus(data / speech)
    rngs = (np.random.default_rng([seed, index]) for index in range(_CALIBRATION_SCENES + limit))
    examples = [_example(rng, microphones, voices) for rng in rngs]
    calibration, tests = examples[:_CALIBRATION_SCENES], examples[_CALIBRATION_SCENES:]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        manifest = _write_saved_model(folder, microphones)

        def opened(flatbuffer: bytes) -> BundleEstimator:
            (folder / "model.tflite").write_bytes(flatbuffer)
            return BundleEstimator(open_session(folder, manifest), manifest)

        exact = opened(in_float := _converter(folder).convert())
        yield _row("float32", in_float, exact, exact, tests)
        blocks = [x for scene, angles in calibration for x, _ in exact.blocks(stft(scene.audio), angles)]
        blocks, failures = blocks[::_CALIBRATION_STRIDE], []
        conversions = {
            "int8": lambda: _converter(folder, blocks, 8).convert(),
            "16x8": lambda: _converter(folder, blocks, 16).convert(),
            "16x8 where there is a kernel": lambda: _converter(folder, blocks, 16, allows_float=True).convert(),
            "int8 in the large learnt layers": lambda: _only_learnt_layers(folder, blocks, in_float),
        }
        for form, convert in conversions.items():
            try:
                flatbuffer = convert()
                yield _row(form, flatbuffer, opened(flatbuffer), exact, tests)
            except (RuntimeError, GraphRuntimeError) as error:
                lacking = sorted(set(re.findall(r"not yet supported for op: '(\w+)'", str(error))))
                cause = f"there is no kernel for {', '.join(lacking)}" if lacking else error.__cause__ or error
                failures.append(f"{form} fails: {cause}")
    yield from failures
    powers = np.array([np.square(block["spectrum"][:, 1:]).sum(axis=(2, 3)) for block in blocks])
    zeros = [100 * np.mean(powers < powers.max() / steps / 2) for steps in (2**8 - 1, 2**15 - 1)]
    yield f"With one scale, {cell(zeros, 1)} % of the bins' powers round to zero in 8 / 16 bits."


def _example(rng: np.random.Generator, array: MicrophoneArray, voices: Corpus) -> _Example:
    room = random_room(rng, array)
    dry = np.array([np.resize(voice, _SECONDS * SAMPLE_RATE) for voice in voices.draw(rng, _SPEAKERS)], np.float32)
    dry *= SPEECH_RMS / dry.std(axis=-1, keepdims=True)
    audio, references = spatialise(dry, *(x[:_SPEAKERS].astype(np.float32) for x in (room.responses, room.direct)))
    audio += rng.normal(0, 0.01 * audio.std(), audio.shape)
    angles_deg = array.apparent_direction(room.azimuth_deg[:_SPEAKERS], room.elevation_deg[:_SPEAKERS])
    case = Case("", audio, SAMPLE_RATE, array.subset(np.arange(len(array))), angles_deg[0], references)
    return BenchmarkScene.from_case(case), np.transpose(angles_deg)


def _write_saved_model(folder: Path, array: MicrophoneArray) -> Manifest:
    """Write the graph as `--static` traces it for TFLite, and return a manifest for its conversions."""
    from mwslc_tf.exporting import block_graph, formats, keras_model, table_factors, tuning  # These import TensorFlow.

    model = keras_model.open_keras_model("steered")
    layers, factors = model.streaming_graph(), table_factors.table_factors(grid_table(array, on_sphere=True))
    shapes = model.block_shapes(layers, array, 1, _SPEAKERS)
    graph = block_graph.BlockGraph(model, layers, array, shapes, tuning.tuning_for("tflite", "float32"), factors)
    formats.write_saved_model(graph, folder)
    return Manifest("tflite", "int8", "steered", array, model.thresholds, *formats.tensor_shapes(graph))


def _converter(folder: Path, blocks: Sequence[Tensors] = (), bits: int = 8, allows_float: bool = False) -> Any:
    """Return a converter, which quantises if it has `blocks` of inputs. The inputs and outputs stay float32."""
    import tensorflow as tf

    converter, sets = tf.lite.TFLiteConverter.from_saved_model(str(folder)), tf.lite.OpsSet
    if blocks:
        converter.optimizations, converter.representative_dataset = (
            [tf.lite.Optimize.DEFAULT],
            lambda: map(dict, blocks),
        )
        kernels = {8: sets.TFLITE_BUILTINS_INT8, 16: sets.EXPERIMENTAL_TFLITE_BUILTINS_ACTIVATIONS_INT16_WEIGHTS_INT8}
        converter.target_spec.supported_ops = [kernels[bits], *[sets.TFLITE_BUILTINS] * allows_float]
    return converter


def _only_learnt_layers(folder: Path, blocks: Sequence[Tensors], in_float: bytes) -> bytes:
    """Return the graph with int8 in its large convolutions and dense layers. The table's factors have no bias."""
    import tensorflow as tf
    from ai_edge_litert.schema_py_generated import BuiltinOperator

    from mwslc_tf.exporting.lowering import SMALLEST_QUANTISED

    model, kinds = (
        unpack_model(in_float),
        {code: kind for kind, code in vars(BuiltinOperator).items() if kind.isupper()},
    )
    tensors, float_kinds, float_nodes = model.subgraphs[0].tensors, set(), []
    for operator in model.subgraphs[0].operators:
        if (kind := kinds[model.operatorCodes[operator.opcodeIndex].builtinCode]) not in _LEARNT_KINDS:
            float_kinds.add(kind)
        elif operator.inputs[2] < 0 or np.prod(tensors[operator.inputs[1]].shape) < SMALLEST_QUANTISED:
            float_nodes.append(tensors[operator.outputs[0]].name.decode())
    options = tf.lite.experimental.QuantizationDebugOptions(
        denylisted_ops=list(float_kinds), denylisted_nodes=float_nodes
    )
    converter = _converter(folder, blocks, 8, allows_float=True)
    debugger = tf.lite.experimental.QuantizationDebugger(
        converter=converter, debug_dataset=converter.representative_dataset, debug_options=options
    )
    return bytes(debugger.get_nondebug_quantized_model())


def _row(
    form: str, flatbuffer: bytes, bundle: BundleEstimator, exact: BundleEstimator, tests: list[_Example]
) -> TableRow:
    scores = []
    for scene, angles_deg in tests:
        spectrum = stft(scene.audio)
        (likelihood, mask), (_, true_mask) = (_outputs(x, spectrum, angles_deg) for x in (bundle, exact))
        tracks = istft(np.pad(mask, ((0, 0), (1, 0), (0, 0)), "edge") * spectrum[..., :1], len(scene.audio))
        strongest_deg = scene.array.azimuth_grid()[likelihood.mean(axis=0).argmax()]
        is_found = angular_distance(scene.azimuths_deg, strongest_deg).min() <= 10
        scores.append([np.abs(mask - true_mask).mean(), np.mean(si_sdr_gains(list(tracks.T), scene)), 100 * is_found])
    error, gain_db, found = np.mean(scores, axis=0)
    return {
        "Form": form,
        "Graph, kB": cell(len(flatbuffer) / 1e3),
        "Mask's mean error": cell(error, 3),
        "SI-SDR gain, dB": cell(gain_db, 2),
        "Strongest direction is a speaker, %": cell(found),
    }


def _outputs(bundle: BundleEstimator, spectrum: np.ndarray, angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the likelihood (frames, azimuths) and the ratio mask (frames, 256, speakers)."""
    blocks = [outputs for _, outputs in bundle.blocks(spectrum, angles_deg)]
    masks = np.concatenate([block["masks"][..., 0] for block in blocks], axis=1)
    return np.concatenate([block["likelihood"] for block in blocks]), np.moveaxis(masks, 0, -1)
