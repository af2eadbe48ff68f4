"""MC-LibriMix: its published tables, a builder, and a reader for a tree of mixtures."""

from mwslc_tf.librimix.tree import LibriMixSplit

__all__ = ["LibriMixSplit"]
