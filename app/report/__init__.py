"""report.html: a run's numbers, case, curves and fields in one file that opens offline."""
