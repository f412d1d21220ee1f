"""Stokes flow on Taylor-Hood elements. Navier-Stokes builds on the same discretisation."""
