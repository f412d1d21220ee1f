"""Reaction, convection and diffusion of a solute, on a given or a computed flow."""
