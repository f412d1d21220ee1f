"""A Navier-Stokes case before its solve."""

from functools import partial

from problems.stokes.preview import preview as _without_inertia

preview = partial(_without_inertia, inertia=True)
