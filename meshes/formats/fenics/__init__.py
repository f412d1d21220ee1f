"""The formats of FEniCS: XDMF, and the XML of legacy DOLFIN."""
