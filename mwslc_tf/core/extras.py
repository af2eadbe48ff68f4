"""The optional packages, and how to tell a user to install them."""

EXTRAS = {
    "simulate": ("pyroomacoustics",),
    "keras": ("tensorflow", "keras"),
    "train": ("tensorflow", "keras", "pyroomacoustics", "tensorboard"),
    "eval": ("pesq", "pystoi", "pyroomacoustics"),
    "live": ("sounddevice",),
    "onnx": ("onnxruntime",),
    "litert": ("ai-edge-litert",),
    "export": ("tensorflow", "keras", "tf2onnx", "onnx", "onnxruntime", "ai-edge-litert"),
}
"""The packages of pyproject.toml's extras. A test keeps the two alike."""


def install_hint(extra: str) -> str:
    """The cure for a missing extra. It names the packages: the user may have no clone, and we are not on PyPI."""
    return f"run pip install {' '.join(EXTRAS[extra])}"
