"""The optional dependencies, and how to install them."""

import os
from importlib.util import find_spec

EXTRAS = {  # A test checks these against pyproject.toml.
    "simulate": ("pyroomacoustics",),
    "keras": ("tensorflow", "keras"),
    "jax": ("jax", "keras"),
    "train": ("tensorflow", "keras", "pyroomacoustics", "tensorboard"),
    "train-gpu": ("tensorflow[and-cuda]", "keras", "pyroomacoustics", "tensorboard"),
    "train-jax": ("jax", "keras", "pyroomacoustics", "tensorboard"),
    "train-jax-gpu": ("jax[cuda12]", "keras", "pyroomacoustics", "tensorboard"),
    "eval": ("pesq", "pystoi", "pyroomacoustics"),
    "live": ("sounddevice",),
    "transcribe": ("faster-whisper", "safetensors"),
    "onnx": ("onnxruntime",),
    "litert": ("ai-edge-litert",),
    "export": ("tensorflow", "keras", "tf2onnx", "onnx", "onnxruntime", "ai-edge-litert"),
}
_UNDER_JAX = {"keras": "jax", "train": "train-jax"}


def install_hint(extra: str) -> str:
    """Return the advice for a missing extra. It names each package, since mwslc-tf itself is not on PyPI."""
    return "run pip install " + " ".join(f'"{name}"' if "[" in name else name for name in EXTRAS[extra])


def backend_hint(extra: str) -> str:
    """Return `install_hint` for work that either Keras backend can do, with the packages of the chosen backend."""
    if extra not in _UNDER_JAX:
        return install_hint(extra)
    if os.environ.get("KERAS_BACKEND") == "jax":
        return install_hint(_UNDER_JAX[extra])
    has_only_jax = find_spec("jax") is not None and find_spec("tensorflow") is None
    return install_hint(extra) + (", or set KERAS_BACKEND=jax to use JAX" if has_only_jax else "")
