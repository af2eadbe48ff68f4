"""The `mwslc` command."""
