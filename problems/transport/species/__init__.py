"""Several solutes that react with each other."""
