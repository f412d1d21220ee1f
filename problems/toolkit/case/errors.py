"""The error that this package raises for bad input."""


class CaseError(ValueError):
    """A case cannot be solved as written. The message names cause and remedy. Raised on every rank."""
