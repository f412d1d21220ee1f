"""The error that this package raises for bad input."""


class MeshError(ValueError):
    """A mesh, geometry or group name cannot be used. Raised on every rank."""
