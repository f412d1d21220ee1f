"""Settings for the whole suite: one thread a process, repeatable property tests, the project's form cache."""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# Tests run more ranks than there are cores, where a rank that spins while it waits holds up the others.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")

from hypothesis import HealthCheck, settings  # noqa: E402

import problems.toolkit.fem.compilation  # noqa: E402, F401

settings.register_profile(
    "seamflow", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seamflow")
