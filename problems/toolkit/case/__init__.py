"""What goes into a run and what comes out. Importing it loads neither DOLFINx nor PETSc."""
