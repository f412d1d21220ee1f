"""Optimised Schwarz methods on overlapping subdomains."""
