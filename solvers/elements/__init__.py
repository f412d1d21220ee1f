"""Discretisations that DOLFINx lacks. They know no physics."""
