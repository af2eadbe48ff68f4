"""Decide whose each tracklet segment is, which sources are speakers, and when they speak. The method is our own.

Every decision comes from a small classifier (`score`) that `fitting.diariser` fits on simulated conversations.

- `features` keeps the evidence on clusters of tracklet segments, and gives the classifiers' cues.
- `clustering` merges clusters agglomeratively, in blocks, and chooses a file's speakers.
- `online` does the same on a stream's recent segments, with stable identities.
- `speech` turns a speaker's activity into speech segments with confidences.
"""
