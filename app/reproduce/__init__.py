"""The papers' tables and figures, measured beside published.

A paper is a module of this package, listed in ``PAPERS``. It defines ``PARTS``, a dict from a name such as
"table1" to a function that takes a ``Study`` and yields ``Table`` and ``Figure`` objects. Every rank runs
each part; the first rank prints and saves what it yields, as soon as it is yielded.
"""

from app.reproduce.study import Entry, Figure, Part, Size, Study, Table

__all__ = ["PAPERS", "Entry", "Figure", "Part", "Size", "Study", "Table"]

PAPERS = {
    "rational_approximation": "Rational approximation on the Darcy-Stokes interface.",
    "soras": "SORAS for reaction, convection and diffusion.",
    "element_schur": "Element Schur complements for Stokes, Maxwell and Navier-Stokes.",
    "periodic_control": "Preconditioners for time-periodic optimal control.",
    "hyper_power": "Hyper-power updates for spline Stokes.",
}
