"""Store what a release offers and writes, for the tests beside this file.

Run this file from the root of a checkout of the release, with ``PYTHONPATH=.``. It adds a folder named
after the version. Such a folder is never edited afterwards.
"""

import json
import re
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import interface

from app.cli import execute
from app.versions import own_version

# Gmsh meshes none of these, since its meshes change with its version. Their values are of order one.
RUNS = {
    "darcy_stokes": "darcy_stokes --n 8 --K 1e-2 --structured",
    "transport": "transport --n 8",
    "transport_in_a_flow": "transport --case pulse.toml",
    "periodic_control": "periodic_control --n 8 --omega 100 --nu 1e-4",
    "stokes": "stokes --case manufactured --n 8 --solver dual",
    "navier_stokes": "navier_stokes --case manufactured --n 8 --Re 50",
    "maxwell": "maxwell --n 8 --solver dual",
    "spline_stokes": "spline_stokes --n 8",
}
PULSE = """\
flow = "channel"
n = 4
structured = true
nu = 1e-2
regions.porous = { c0 = 0.1, porosity = 0.4 }
boundaries.inlet.inflow = "t < 2"
time = { end = 5, steps = 10 }
"""
SWEEP = "sweep darcy_stokes --case plug.toml --K 1e-12,1e-9 --no-fields --out sweep"
PLUG = """\
mesh = "plug.msh"
scale = 1e-3
mu = 1e-3
regions = { pipe = { type = "fluid" }, plug = { type = "porous" } }
boundaries = { inlet = { pressure = 10 }, outlet = { pressure = 0 } }
"""
MESH = """\
$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n4\n1 3 "inlet"\n1 4 "outlet"\n2 1 "pipe"\n2 2 "plug"\n$EndPhysicalNames
$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 2 0 0\n4 0 1 0\n5 1 1 0\n6 2 1 0\n$EndNodes
$Elements\n6\n1 1 2 3 1 1 4\n2 1 2 4 2 3 6
3 2 2 1 1 1 2 5\n4 2 2 1 1 1 5 4\n5 2 2 2 2 2 3 6\n6 2 2 2 2 2 6 5\n$EndElements
"""


def record_interface(out):
    """One entry to a line."""
    for part in (interface.names, interface.flags, interface.case_keys, interface.cases):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part().items())
        (out / f"{part.__name__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (out / "modules.txt").write_text("\n".join(interface.modules()) + "\n")


def record_examples(out):
    """The manual without its prose."""
    out.mkdir()
    for page in (Path("README.md"), *Path("docs").glob("*.md")):
        pattern = r"^( *)```\w*\n.*?^\1```$|`Problem\(.*?\)`"
        found = [match[0] for match in re.finditer(pattern, page.read_text("utf-8"), re.M | re.S)]
        (out / page.with_suffix(".txt").name).write_text("\n\n".join(found) + "\n", "utf-8")


def record_results(out):
    (out / "summaries").mkdir()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("pulse.toml").write_text(PULSE)
        for name, line in RUNS.items():
            assert execute([*line.split(), "--no-fields", "--quiet", "--out", name]) == 0
            shutil.copy(f"{name}/summary.json", out / "summaries" / f"{name}.json")
        Path("study").mkdir()
        with chdir("study"):
            Path("plug.toml").write_text(PLUG)
            Path("plug.msh").write_text(MESH)
            Path("command.txt").write_text(f"{SWEEP}\n")
            assert execute([*SWEEP.split(), "--quiet"]) == 0
            Path("sweep/sweep.png").unlink()
            for path in Path("sweep").rglob("*.json"):
                path.write_text(path.read_text().replace(str(Path.cwd()), "FOLDER"))
        shutil.copytree("study", out / "study", ignore=shutil.ignore_patterns(".*"))


if __name__ == "__main__":
    folder = Path(sys.argv[0]).resolve().with_name(own_version())
    folder.mkdir()
    record_interface(folder)
    record_examples(folder / "manual")
    record_results(folder)
