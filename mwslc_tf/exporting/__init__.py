"""Turn a model into a checked bundle. Only `export` can be imported without TensorFlow."""
