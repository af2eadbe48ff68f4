"""What audio formats need beyond libsndfile: lengths, channel orders, raw samples and containers."""
