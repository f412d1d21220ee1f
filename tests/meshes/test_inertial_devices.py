"""The spacer channel, the river bed and the artery against their exact measures."""

from mpi4py import MPI

import numpy as np
import pytest

from meshes import Geometry, MeshError, generate
from tests.meshes.samples import exterior_area_is_tagged, measures


def measured(name, **options):
    domain = generate(MPI.COMM_SELF, Geometry.named(name, **options))
    assert exterior_area_is_tagged(domain)
    return {key.split()[1]: value for key, value in measures(domain).items()}


@pytest.mark.parametrize("dim", [2, 3])
def test_spacer(dim):
    length, height, diameter, wall, width = size = (5e-3, 0.8e-3, 0.4e-3, 0.3e-3, 0.9e-3)
    span, filaments = (1, 3) if dim == 2 else (width, 3 * width / np.cos(np.pi / 6))
    section = length * (height + wall) - 3 * np.pi * diameter**2 / 4 / np.cos(np.pi / 6)
    expected = {
        "fluid": length * height * span - filaments * np.pi * diameter**2 / 4,
        "membrane": length * wall * span,
        "inlet": height * span,
        "outlet": height * span,
        "permeate": length * span,
        "spacers": filaments * np.pi * diameter,
        "lid": length * span,
        "ends": 2 * wall * span,
    } | ({"sides": 2 * section} if dim == 3 else {})
    assert measured("spacer", n=2, size=size[: dim + 2]) == pytest.approx(expected, rel=2e-3, abs=0)


def test_ripples():
    sand = 4 * 0.3 * 0.04 / 2
    assert measured("ripples", n=1, size=(2, 0.25, 0.5, 0.3, 0.04)) == pytest.approx(
        {"fluid": 0.5 - sand, "sediment": 1 + sand, "inlet": 0.25, "outlet": 0.25}
        | {"surface": 2, "bottom": 2, "ends": 1}
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_artery(dim):
    length, radius, wall, throat, span = size = (9e-3, 3e-3, 1e-3, 2.4e-3, 7e-3)
    outer, dent = radius + wall, radius - throat
    if dim == 2:
        lumen, whole = length * radius - dent * span / 2, length * outer
        rest = {"inlet": radius, "outer": length, "ends": 2 * wall, "axis": length}
    else:
        lumen = np.pi * (length * radius**2 - span * (radius * dent - 3 / 8 * dent**2))
        whole, ends = np.pi * length * outer**2, 2 * np.pi * (outer**2 - radius**2)
        rest = {"inlet": np.pi * radius**2, "outer": 2 * np.pi * outer * length, "ends": ends}
    expected = {"lumen": lumen, "wall": whole - lumen, "outlet": rest["inlet"], **rest}
    assert measured("artery", dim=dim, n=2, size=size) == pytest.approx(expected, rel=5e-4, abs=0)


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [
        ("spacer", (14, 1, 1, 0.2), "filaments of 0.01 to 0.95 of the height"),
        ("spacer", (14, 1, 0.5, 2e-4), "a membrane and a width of at least"),
        ("ripples", (0.5, 0.1, 0.1, 0.2, 0.02), "at least 3 ripples"),
        ("artery", (40, 2, 0.5, 3, 8), "a throat of 0.1 to 1"),
    ],
)
def test_impossible_sizes_are_refused(name, size, message):
    with pytest.raises(MeshError, match=message):
        Geometry.named(name, size=size)


def test_a_plane_spacer_gets_a_width_in_its_own_unit():
    assert Geometry.named("spacer", dim=3, size=(14, 2, 1, 1)).size[4] == pytest.approx(6)
