"""The built-in geometries. Their gmsh scripts are in ``meshes/geometries``."""
