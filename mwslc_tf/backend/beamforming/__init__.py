"""From masks and directions to each speaker's spectrum."""
