"""Sparse Schur complements that are formed cell by cell."""
