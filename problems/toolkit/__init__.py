"""What a model is written with. Nothing here knows any model."""
