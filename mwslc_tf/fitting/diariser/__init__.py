"""Fit the scores of `backend.diarisation` on simulated conversations. This needs no Keras.

- `scenes` runs a network on each conversation once, and labels its peaks and tracklet segments by the truth.
- `trials` runs the diariser on those scenes, and collects its errors and the examples that it meets.
- `regression` fits one classifier, and `fit` alternates trials and regressions.
"""
