"""Steady Navier-Stokes flow on Taylor-Hood elements, by Newton's method."""
