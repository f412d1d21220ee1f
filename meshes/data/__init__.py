"""Values over space from files: voxels, scattered points, and the fields of a mesh."""
