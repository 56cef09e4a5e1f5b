"""What surrounds a backend's call: seeds, starts, blocks, stopping, checkpoints, workers and progress."""
