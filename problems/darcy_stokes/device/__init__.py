"""A case on its mesh, before any equation: its materials, boundaries, membranes, compartments and spaces."""
