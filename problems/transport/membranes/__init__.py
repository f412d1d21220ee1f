"""Membranes as surfaces: what passes through them, and the osmosis that it causes."""
