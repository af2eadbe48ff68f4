"""Simulated meetings with known words, and a recogniser's errors on the tracks made of them."""
