"""Training runs: recipes, `Model.fit`, checkpoints and threshold calibration."""
