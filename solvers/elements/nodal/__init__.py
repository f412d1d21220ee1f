"""The BDM space in a nodal basis, with an assembly and a matrix format that exploit it."""
