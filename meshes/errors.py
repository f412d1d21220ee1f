"""The error that this package raises for bad input."""


class MeshError(ValueError):
    """A mesh, geometry or group name cannot be used. Raised on every rank."""


class UnsliceableError(Exception):
    """A file cannot be read in slices, so one rank must read it. The text gives the reason, as a clause."""
