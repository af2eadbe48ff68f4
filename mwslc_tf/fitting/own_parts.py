"""What a caller from Python brings in place of a recipe's network and loss, and beside them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mwslc_tf.core.errors import InputError


@dataclass(frozen=True)
class OwnParts:
    """`mwslc_tf.fitting.train` describes each."""

    build: Callable[..., Any] | None = None
    loss: Any = None
    callbacks: Sequence[Any] = ()

    def __post_init__(self) -> None:
        # A Keras model is callable too, and TensorFlow need not load to tell it from a function.
        if self.build is not None and (not callable(self.build) or hasattr(self.build, "get_weights")):
            raise InputError("`build` is not a function; give one that makes and returns the Keras model")
        if not isinstance(self.callbacks, Sequence):
            raise InputError("`callbacks` is not a list; put the Keras callbacks in one")

    @property
    def replaced(self) -> list[str]:
        """The names of the parts that stand in for the recipe's. A run must have them again to resume."""
        return [name for name in ("build", "loss") if getattr(self, name) is not None]
