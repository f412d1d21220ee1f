"""Sea water at 60 bar in the spacer channel, against its flow alone.

Run ``python -m benchmarks.osmosis``, with the values of ``n`` to try. The flow alone is the same case with
no salt: the same mesh and solver, at its own default tolerance.
"""

import argparse
import tempfile
import tomllib
from pathlib import Path

import tomli_w

from benchmarks.harness import Figure, measure_case, report
from problems import PROBLEMS

CASE = "reverse_osmosis"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("n", type=int, nargs="*", default=[10, 20])
    sizes, runs, figures = parser.parse_args().n, [], []
    with tempfile.TemporaryDirectory() as folder:
        alone = Path(folder, "flow.toml")
        alone.write_text(tomli_w.dumps(tomllib.loads(PROBLEMS["transport"].cases[CASE].read_text())["flow"]))
        measure_case("warm-up", "transport", CASE, n=5)
        for n in sizes:
            flow = measure_case(f"flow alone, n={n}", "darcy_stokes", str(alone), n=n)
            coupled = measure_case(f"with salt, n={n}", "transport", CASE, n=n)
            runs += [flow, coupled]
            water, salt = coupled.quantities["flow"]["flux"], coupled.quantities["species"]["salt"]
            figures += [
                Figure(f"time with salt over the flow's alone, n={n}", coupled.seconds / flow.seconds),
                Figure("  mean concentration on the membrane", salt["membranes"]["membrane"]["mean"]),
                Figure("  water lost, over the permeate's", _lost(water), 1e-8),
                Figure("  salt lost, over the permeate's", _lost(salt["flux"]), 1e-8),
            ]
    return report("Reverse osmosis", runs, figures)


def _lost(fluxes: dict[str, float]) -> float:
    return abs(sum(fluxes.values()) / fluxes["membrane"])


if __name__ == "__main__":
    raise SystemExit(main())
