"""Preconditioners for saddle points, from preconditioners of their blocks."""
