"""Keras networks. Importing this package registers their layers, so that `.keras` files load."""

from mwslc_tf.networks.graph import with_explicit_state
from mwslc_tf.networks.losses import steered_losses
from mwslc_tf.networks.steered import build_steered

__all__ = ["build_steered", "steered_losses", "with_explicit_state"]
