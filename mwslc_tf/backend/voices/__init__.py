"""What the voice networks hear of each source: a beam along its path, as mel bands."""
