"""Trained networks without TensorFlow."""
