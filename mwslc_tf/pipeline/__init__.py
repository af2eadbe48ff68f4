"""From audio to speakers and tracks, for whole recordings and for streams."""
