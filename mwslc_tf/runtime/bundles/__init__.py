"""Exported models: their manifest, and the runtimes that run them. Only a SavedModel needs TensorFlow."""
