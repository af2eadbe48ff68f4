"""Turn a trained model into a bundle. This package imports TensorFlow."""
