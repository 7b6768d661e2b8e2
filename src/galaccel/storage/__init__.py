"""What is on disk: the manifest, checkpoints, catalogue statistics and the cache."""
