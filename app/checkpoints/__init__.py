"""The checkpoints of a run in time: when they are taken, where they lie, and what may continue them."""
