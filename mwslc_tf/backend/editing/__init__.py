"""Make what an editor needs beside the tracks: room tone, and a levelled mixdown."""
