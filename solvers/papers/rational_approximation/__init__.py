"""Fractional operators on an interface, inverted by rational approximation."""
