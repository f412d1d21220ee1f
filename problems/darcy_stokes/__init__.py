"""Stokes flow coupled to Darcy flow across an interface."""
