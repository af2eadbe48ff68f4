"""Cache the network's features from the first pass, so that a short recording's masks need not compute them again."""

import numpy as np

from mwslc_tf.backend.estimator import Features

_MOST_BYTES = 80e6  # This holds two minutes of the steered network's features, or ten of the costliest one.


class FeatureCache:
    """Holds each feature for all of a recording's `frames`, or not at all. The smallest features get room first."""

    def __init__(self, frames: int) -> None:
        self._frames, self._values, self.has_room = frames, dict[str, np.ndarray](), True

    def write(self, start: int, warm_up: int, features: Features | None) -> None:
        """Store a block's features from the recording's frame `start` on. Its first `warm_up` frames are dropped."""
        features, free_bytes = features or {}, _MOST_BYTES
        for name, values in sorted(features.items(), key=lambda item: item[1].nbytes):
            if (free_bytes := free_bytes - self._frames * values[0].nbytes) < 0:
                break
            if name not in self._values:
                self._values[name] = np.empty((self._frames, *values.shape[1:]), values.dtype)
            self._values[name][start : start + len(values) - warm_up] = values[warm_up:]
        self.has_room = bool(self._values)

    def read(self, start: int, stop: int) -> Features:
        """Return the features of these frames once all blocks are written. The result is empty if nothing is cached."""
        return {name: values[start:stop] for name, values in self._values.items()}
