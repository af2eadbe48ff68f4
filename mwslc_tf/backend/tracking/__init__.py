"""Track the directions of sources over time. The method is our own; the paper's speakers do not move.

Time is counted in steps of 64 ms. A direction is a point of `Sphere.points`, and `Sphere.gap_deg` is the distance.

- A peak is a local maximum of the network's outputs in one step (`locating.activity`).
- A tracklet is an unbroken chain of peaks from one source (`tracker`).
- A tracklet segment is a short part of a tracklet, with a straight line fitted to it (`tracklet_segments`). It is not
  a speech segment, which is a time in which a speaker is reported to speak.
- A path is a sequence of tracklet segments that one beamformer can follow (`paths`).

`backend.diarisation` decides whose each tracklet segment is.
"""
