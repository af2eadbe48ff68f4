"""From a likelihood map to the directions and times of speech."""
