"""The formats that gmsh reads, in a process of its own."""
