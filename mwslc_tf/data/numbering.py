"""Examples have numbers, so that a run resumes where it stopped and workers never share one."""

import tensorflow as tf


def example_numbers(start: int, count: int | None, shard: tuple[int, int]) -> tf.data.Dataset:
    """The k-th of every n numbers from `start`, for `shard` (k, n); endless if `count` is None."""
    first, step = start + shard[0], shard[1]
    return tf.data.Dataset.counter(first, step) if count is None else tf.data.Dataset.range(first, start + count, step)
