"""From a case to DOLFINx and back: meshes, coefficients, forms, integrals and probes."""
