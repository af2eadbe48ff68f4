"""Write a traced graph in each runtime's format."""

import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from mwslc_tf.exporting.block_graph import BlockGraph, SmallGraph
from mwslc_tf.exporting.lowering import SMALLEST_QUANTISED
from mwslc_tf.runtime.bundles.manifest import Shapes
from mwslc_tf.runtime.bundles.sessions import SIGNATURE, require
from mwslc_tf.runtime.bundles.tflite_constants import add_operator, new_table, pack_model, unpack_model

_OPSET = 17

Traced = BlockGraph | SmallGraph


def tensor_shapes(graph: Traced, dynamic_size: int = 0) -> tuple[Shapes, Shapes]:
    """Return the shapes of the graph's inputs and of its outputs, with `dynamic_size` for any size that is dynamic."""
    results = graph.step.get_concrete_function().structured_outputs
    inputs = {spec.name: tuple(size or dynamic_size for size in spec.shape) for spec in graph.specs}
    return inputs, {name: tuple(size or dynamic_size for size in result.shape) for name, result in results.items()}


def write_saved_model(graph: Traced, path: Path, precision: str = "float32") -> None:
    """Write a SavedModel with one signature. It is always float32."""
    # Saving the graph's own module would trace it again. A SavedModel stores only its module's variables.
    function, module = graph.step.get_concrete_function(), tf.Module()
    module.read_variables = list(function.variables)
    try:
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        tf.saved_model.save(module, str(path), {SIGNATURE: function}, options)
    except tf.errors.OpError as error:  # TensorFlow reports a full disk with its own exceptions.
        raise OSError(f"cannot write {path} ({error.message.strip()[-200:]})") from error


def write_tflite(graph: Traced, path: Path, precision: str) -> None:
    """Write a TFLite model of built-in operators. In int8, it quantises the activations as it runs."""
    with tempfile.TemporaryDirectory() as folder:
        write_saved_model(graph, Path(folder))
        converter = tf.lite.TFLiteConverter.from_saved_model(folder)
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS]
        if precision == "int8":
            converter.optimizations = [tf.lite.Optimize.DEFAULT]
        flatbuffer = converter.convert()
    path.write_bytes(_with_half_weights(flatbuffer) if precision == "float16" else flatbuffer)


def _with_half_weights(flatbuffer: bytes) -> bytes:
    """Return the model with its large constants as float16. The converter's own option would round 1e-20 to zero."""
    model, types = (
        unpack_model(flatbuffer),
        require("ai_edge_litert.schema_py_generated", "export", "TFLite").TensorType,
    )
    graph = model.subgraphs[0]
    halves = {}
    for number, tensor in enumerate(list(graph.tensors)):
        data = model.buffers[tensor.buffer].data
        if tensor.type != types.FLOAT32 or data is None or len(data) < 4 * SMALLEST_QUANTISED:
            continue
        halves[tensor.buffer] = np.frombuffer(data, "<f4").astype("<f2").view(np.uint8)
        graph.tensors.append(new_table("Tensor", shape=tensor.shape, type=types.FLOAT16, buffer=tensor.buffer))
        add_operator(model, 0, "DEQUANTIZE", 3, inputs=[len(graph.tensors) - 1], outputs=[number])
        tensor.buffer = 0  # Buffer 0 is empty, so the tensor is no longer a constant.
    for number, data in halves.items():
        model.buffers[number].data = data
    return pack_model(model)


def set_tflite_slots(path: Path, slots: int) -> None:
    """Give a TFLite graph whose number of slots is dynamic the default shapes for `slots` slots.

    The converter sets every dynamic size to 1. After this, only a client that wants fewer slots must resize tensors.
    """
    litert = require("ai_edge_litert.interpreter", "export", "a TFLite export")
    flatbuffer, resolver = path.read_bytes(), litert.OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES
    interpreter = litert.Interpreter(model_content=flatbuffer, experimental_op_resolver_type=resolver)
    for tensor in interpreter.get_input_details():
        interpreter.resize_tensor_input(tensor["index"], [slots if n < 0 else n for n in tensor["shape_signature"]])
    interpreter.allocate_tensors()
    shapes = {tensor["index"]: tensor["shape"] for tensor in interpreter.get_tensor_details()}
    model = unpack_model(flatbuffer)
    for index, tensor in enumerate(model.subgraphs[0].tensors):
        if tensor.shapeSignature is not None:
            tensor.shape = shapes[index]
    path.write_bytes(pack_model(model))


def write_onnx(graph: Traced, path: Path, precision: str) -> None:
    """Write an ONNX model and validate it. Its int8 form has int8 weights, and quantises activations as it runs."""
    tf2onnx, onnx = (require(module, "export", "an ONNX export") for module in ("tf2onnx", "onnx"))
    handlers = {"Erfc": (_erfc_from_erf, ())}
    model, _ = tf2onnx.convert.from_function(graph.step, graph.specs, opset=_OPSET, custom_op_handlers=handlers)
    captured = {inner.name: outer for outer, inner in graph.step.get_concrete_function().graph.captures}
    # These are a custom layer's constants.
    for entry in [entry for entry in model.graph.input if entry.name in captured]:
        model.graph.input.remove(entry)
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.asarray(captured[entry.name]), entry.name))
    _give_scalars_axes(onnx, model)
    onnx.save(model, path)
    if precision == "int8":
        quantization = require("onnxruntime.quantization", "export", "an int8 export")
        small = {tensor.name for tensor in model.graph.initializer if np.prod(tensor.dims) < SMALLEST_QUANTISED}
        kept = [node.name for node in model.graph.node if node.op_type in ("MatMul", "Gemm") and node.input[1] in small]
        # Without a handler, the quantiser's logging would install one on the caller's root logger.
        quiet = logging.NullHandler()
        logging.root.addHandler(quiet)
        quantization.quantize_dynamic(
            path,
            path,
            op_types_to_quantize=["MatMul"],
            nodes_to_exclude=kept + [f"{name}_MatMul" for name in kept],  # The quantiser turns a Gemm into such a node.
            per_channel=True,
            reduce_range=True,  # Eight full bits can overflow on x86 processors without VNNI.
        )
        logging.root.removeHandler(quiet)
    onnx.checker.check_model(path, full_check=True)


def _give_scalars_axes(onnx: Any, model: Any) -> None:
    """Give each scalar constant that meets a column as many axes. ONNX Runtime would take each value on its own."""
    graph = onnx.shape_inference.infer_shapes(model).graph
    shapes = {x.name: x.type.tensor_type.shape.dim for x in (*graph.input, *graph.value_info, *graph.output)}
    ranks = {name: len(shape) for name, shape in shapes.items() if shape and shape[-1].dim_value == 1}
    scalars = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer if not tensor.dims}
    for node in (node for node in model.graph.node if node.op_type in ("Add", "Sub", "Mul", "Div")):
        for place, (name, other) in enumerate([node.input[:], node.input[::-1]]):
            if name in scalars and other in ranks:
                node.input[place], value = f"{node.output[0]}/scalar", scalars[name].reshape([1] * ranks[other])
                model.graph.initializer.append(onnx.numpy_helper.from_array(value, node.input[place]))
    for tensor in [tensor for tensor in model.graph.initializer if tensor.name in scalars]:
        if not any(tensor.name in node.input or _has_subgraph(node) for node in model.graph.node):
            model.graph.initializer.remove(tensor)  # The runtime would warn of it.


def _has_subgraph(node: Any) -> bool:
    return any(attribute.HasField("g") for attribute in node.attribute)


def _erfc_from_erf(graph: Any, node: Any, name: str, _: Any) -> None:
    """Replace Erfc(x), which GELU uses and ONNX lacks, by 1 - Erf(x)."""
    one, erf = graph.make_const(f"{name}/one", np.ones((), np.float32)), graph.make_node("Erf", node.input)
    node.type = "Sub"
    graph.replace_inputs(node, [one.output[0], erf.output[0]])


WRITERS = {"savedmodel": write_saved_model, "tflite": write_tflite, "onnx": write_onnx}
