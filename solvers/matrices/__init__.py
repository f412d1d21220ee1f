"""Formats of matrices and vectors, and the conversions between them."""
