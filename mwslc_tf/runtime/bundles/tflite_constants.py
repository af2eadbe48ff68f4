"""Turn inputs of a TFLite graph into constants, in memory.

XNNPACK repacks the right side of a matrix product in every run, unless it is a constant. For `grid_steering` that
takes longer than the product, and with seven microphones longer than the rest of the graph.
"""

from collections.abc import Mapping
from importlib import import_module

import numpy as np


def with_constants(flatbuffer: bytes, constants: Mapping[str, np.ndarray]) -> bytes:
    """The model in which these inputs of its signature have fixed values."""
    flatbuffers, schema = import_module("flatbuffers"), import_module("ai_edge_litert.schema_py_generated")
    model = schema.ModelT.InitFromPackedBuf(flatbuffer)
    (signature,) = model.signatureDefs
    graph = model.subgraphs[signature.subgraphIndex]
    for entry in [entry for entry in signature.inputs if entry.name.decode() in constants]:
        tensor, values = graph.tensors[entry.tensorIndex], constants[entry.name.decode()]
        model.buffers.append(schema.BufferT(np.frombuffer(values.reshape(tensor.shape).astype("<f4"), np.uint8)))
        tensor.buffer = len(model.buffers) - 1
        graph.inputs = [index for index in graph.inputs if index != entry.tensorIndex]
        signature.inputs.remove(entry)
    builder = flatbuffers.Builder(2 * len(flatbuffer) + sum(values.nbytes for values in constants.values()))
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())
