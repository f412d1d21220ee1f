"""PRESB, for the complex systems of time-periodic control in real form."""
