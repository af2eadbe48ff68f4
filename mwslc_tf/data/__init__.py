"""Training scenes and their tf.data pipeline."""
