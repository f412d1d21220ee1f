"""Preconditioners that join a smoother to corrections from coarser spaces."""
