"""Causal processing of live audio."""
