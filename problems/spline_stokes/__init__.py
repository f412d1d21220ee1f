"""Stokes flow in a box, on divergence-conforming splines, with no matrix ever formed."""
