"""Timings against peers and stated baselines. Run one as ``python -m benchmarks.NAME``."""
