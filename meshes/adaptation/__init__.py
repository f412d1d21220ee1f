"""Local refinement, and what keeps a refined mesh true to its geometry."""
