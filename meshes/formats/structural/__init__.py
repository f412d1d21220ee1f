"""The formats that come from structural analysis: Abaqus, Nastran, I-DEAS and Exodus."""
