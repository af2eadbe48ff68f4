"""This package writes the HTML report: one file that holds its own audio, and loads nothing from the network."""
