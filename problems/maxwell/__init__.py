"""The mixed Maxwell problem."""
