"""Cheap local relaxations, which leave the smooth part of an error to a coarser level."""
