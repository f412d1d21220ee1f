"""Darcy-Stokes cases in which a flux or a mean pressure is known, from a formula or from another solver."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from app import load_case
from problems.darcy_stokes.settings import CaseSettings

_GEOMETRIES = Path(__file__).with_name("geometries")
_WATER = {"type": "fluid"}
_DRIVEN = {"inlet": {"pressure": 100}, "outlet": {"pressure": 0}}
_OUTWARD = {"core": {"pressure": 1e5}, "outer": {"pressure": 0}}
_ACROSS = {"left": {"pressure": 1}, "right": {"pressure": 0}}


@dataclass(frozen=True)
class KnownFlow:
    """The summary's ``key`` has the ``value`` under ``label``. It is known to test the ``accuracies``."""

    keys: dict[str, Any]
    key: str
    label: str
    value: float
    accuracies: tuple[float, ...]
    case: str | None = None

    def settings(self, **keys: Any) -> Any:
        return (
            load_case("darcy_stokes", self.case, **self.keys | keys)
            if self.case
            else CaseSettings(**self.keys | keys)
        )

    def errors(self, quantities: Any) -> tuple[float, float]:
        """The true relative error, and its estimate."""
        found = quantities[self.key][self.label]
        return abs(found / self.value - 1), quantities["error_estimate"][self.key][self.label]


def _rock(K: Any, **keys: Any) -> dict[str, Any]:
    return {"type": "porous", "K": K, **keys}


def _box(n: int, regions: dict[str, Any], boundaries: dict[str, Any], **keys: Any) -> dict[str, Any]:
    return {"geometry": "box", "n": n, "regions": regions, "boundaries": boundaries, **keys}


def _drawn(name: str, regions: dict[str, Any], boundaries: dict[str, Any], **keys: Any) -> dict[str, Any]:
    return {
        "mesh": _GEOMETRIES / f"{name}.geo",
        "mu": 1e-3,
        "regions": regions,
        "boundaries": boundaries,
        **keys,
    }


def _checkerboard(contrast: float, accuracies: tuple[float, ...]) -> KnownFlow:
    """Four squares conduct as the geometric mean of their K."""
    dark = "(x - 0.5) * (y - 0.5)"
    regions = {
        "dark": _rock(1e-12, where=f"{dark} > 0"),
        "light": _rock(contrast * 1e-12, where=f"{dark} < 0"),
    }
    return KnownFlow(_box(4, regions, _ACROSS), "flux", "right", math.sqrt(contrast) * 1e-12, accuracies)


def _electrodes() -> KnownFlow:
    """A quarter turn swaps the open and the closed sides, so the square conducts as in a straight flow."""
    boundaries = {
        "inlet": {"where": "x < 0.5 and y < 0.5", "pressure": 1},
        "outlet": {"where": "x > 0.5 and y > 0.5", "pressure": 0},
    }
    return KnownFlow(
        _box(4, {"domain": _rock(1e-12)}, boundaries), "flux", "outlet", 1e-12, (1e-2, 1e-4, 1e-6)
    )


def _duct() -> KnownFlow:
    """The series for a rectangle of sides w > h."""
    w, h = 2e-4, 1e-4
    series = sum(math.tanh(n * math.pi * w / (2 * h)) / n**5 for n in range(1, 400, 2))
    rate = w * h**3 * 100 / (12 * 1e-3 * 0.02) * (1 - 192 * h / (math.pi**5 * w) * series)
    return KnownFlow(_drawn("duct", {"water": _WATER}, _DRIVEN), "flux", "outlet", rate, (1e-3, 1e-4))


def _foam() -> KnownFlow:
    """Brinkman's flow between two walls, with boundary layers of a hundredth of the height."""
    K, h = 1e-10, 1e-3
    rate = K * 100 / (1e-3 * 0.2) * (h - 2 * math.sqrt(K) * math.tanh(h / (2 * math.sqrt(K))))
    regions = {"inside": {"type": "brinkman", "K": K}}
    return KnownFlow(_drawn("slit", regions, _DRIVEN), "flux", "outlet", rate, (1e-3, 1e-4))


def _leaky_slit() -> KnownFlow:
    """A dead end with a membrane for one wall, by lubrication theory. That holds to about 1e-5."""
    h, permeance = 1e-3, 1e-6
    conductance, decay = h**3 / (12 * 1e-3), math.sqrt(12 * 1e-3 * permeance / h**3)
    keys = _drawn("slit", {"inside": _WATER}, {"inlet": {"pressure": 100}}, degree=1)
    keys["membranes"] = {"lower": {"permeance": permeance, "pressure": 0}}
    return KnownFlow(keys, "flux", "lower", 100 * conductance * decay * math.tanh(0.2 * decay), (1e-2, 1e-3))


def _window() -> KnownFlow:
    """Under a billionth of the feed leaks. By a conformal map, each edge adds 2 ln 2 / pi thicknesses."""
    K, thickness = 1e-21, 0.2e-3
    ends = {"inlet": {"pressure": 1e5 + 1e3}, "outlet": {"pressure": 1e5 - 1e3}, "window": {"pressure": 0}}
    keys = _drawn("window", {"water": _WATER, "sheet": _rock(K)}, ends, scale=1e-3)
    rate = K * 1e5 / 1e-3 * (4e-3 / thickness + 4 * math.log(2) / math.pi)
    return KnownFlow(keys, "flux", "window", rate, (1e-3, 1e-5))


def _kovasznay() -> KnownFlow:
    """The wake of a grid at a Reynolds number of 40. The pressure has the mean zero."""
    k = 20 - math.sqrt(400 + 4 * math.pi**2)
    velocity = ["1 - exp(k * x) * cos(2 * pi * y)", "k / (2 * pi) * exp(k * x) * sin(2 * pi * y)"]
    boundaries = {side: {"velocity": velocity} for side in ("left", "right", "bottom", "top")}
    keys = _box(6, {"domain": _WATER}, boundaries, mu=1 / 40, rho=1, parameters={"k": k})
    return KnownFlow(
        keys, "mean_pressure", "right", (math.expm1(2 * k) / (2 * k) - math.exp(2 * k)) / 2, (1e-3, 1e-5)
    )


def _strata() -> KnownFlow:
    """Two layers side by side, whose border cuts the cells."""
    regions = {"domain": _rock("where(y < 0.37, 1e-10, 1e-13)")}
    return KnownFlow(_box(8, regions, _ACROSS), "flux", "right", 0.37e-10 + 0.63e-13, (3e-2, 3e-3))


def _well() -> KnownFlow:
    """A source that is narrower than the cells. By reciprocity, the share x of it leaves on the right."""
    regions = {"domain": _rock(1e-12, source="exp(-((x - 0.3)^2 + (y - 0.45)^2) / 0.02^2)")}
    drained = {"left": {"pressure": 0}, "right": {"pressure": 0}}
    return KnownFlow(_box(8, regions, drained), "flux", "right", 0.3 * math.pi * 0.02**2, (1e-3, 1e-5))


KNOWN_FLOWS = {
    # From NGSolve, to 1e-7 and to 2e-4: docs/accuracy.md says how.
    "inclusion": KnownFlow({}, "flux", "outlet", 0.0144982955, (1e-3, 1e-4, 1e-5), "inclusion"),
    "inclusion-3d": KnownFlow({"dim": 3}, "flux", "outlet", 0.03668, (2e-2, 1e-2, 2.5e-3), "inclusion"),
    "checkerboard-10": _checkerboard(10, (1e-2, 1e-4)),
    "checkerboard-100": _checkerboard(100, (1e-1, 3e-2)),
    "electrodes": _electrodes(),
    "strata": _strata(),
    "well": _well(),
    # Each fibre's drag is 102.90 mu U: Table 1 of Sangani and Acrivos (1982), as Basilisk's tests quote it.
    "fibres": KnownFlow(
        _drawn("cylinder_array", {"water": _WATER}, _DRIVEN | {"symmetry": {"slip": True}}, degree=1),
        "flux", "outlet", 100 * 1e-4**2 / (2 * 102.90 * 1e-3), (3e-2, 1e-2),
    ),
    "bead": KnownFlow(
        _drawn("shell", {"bead": _rock(1e-14)}, _OUTWARD, scale=1e-3),
        "flux", "outer", math.pi / 2 * 1e-14 / 1e-3 * 1e5 / (1 / 0.3e-3 - 1 / 1e-3), (1e-3, 1e-4),
    ),
    "capillary": KnownFlow(
        _drawn("capillary", {"water": _WATER}, _DRIVEN),
        "flux", "outlet", math.pi * 1e-4**4 * 100 / (8 * 1e-3 * 0.01), (1e-3,),
    ),
    "duct": _duct(),
    "foam": _foam(),
    "leaky-slit": _leaky_slit(),
    "window": _window(),
    "kovasznay": _kovasznay(),
}  # fmt: skip
