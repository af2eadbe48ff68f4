"""Separate audio causally, as it arrives.

`Stream` passes each frame from `input` through the network to `tracking`, where the tracker and the beamformers learn
from it at once. `output` takes the frame when its delay has passed. With enough delay, `windows` makes its tracks.
`utterances` separates finished speech once more, as a file would be.
"""
