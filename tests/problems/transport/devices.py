"""A tilted stack of layers, in metres, and transport cases on it whose answers are known."""

import math

import numpy as np

TILT, WIDTH = 0.5, 2e-3
THICKNESS = (1e-3, 2e-4, 1e-3, 2e-4, 1e-3)
LAYERS = ("permeate", "second", "gap", "first", "feed")
NU = 1e-9
ACROSS = (-math.sin(TILT), math.cos(TILT))


def write_stack(folder):
    """From 'bottom' to 'top' the layers follow each other. Each has a side NAME_in and a side NAME_out."""
    lines = [f"L = {WIDTH}; h = 2e-4; y[] = {{{', '.join(map(str, np.cumsum([0, *THICKNESS])))}}};"]
    lines.append("""
    For i In {0:5}
      Point(2*i+1) = {0, y[i], 0, h}; Point(2*i+2) = {L, y[i], 0, h}; Line(i+1) = {2*i+1, 2*i+2};
    EndFor
    For i In {0:4}
      Line(11+i) = {2*i+1, 2*i+3}; Line(21+i) = {2*i+2, 2*i+4};
      Curve Loop(i+1) = {i+1, 21+i, -(i+2), -(11+i)}; Plane Surface(i+1) = {i+1};
    EndFor
    Physical Curve("bottom") = {1}; Physical Curve("top") = {6};""")
    lines.append(f"Rotate {{{{0, 0, 1}}, {{0, 0, 0}}, {TILT}}} {{ Surface{{:}}; }}")
    for i, name in enumerate(LAYERS):
        lines.append(f'Physical Surface("{name}") = {{{i + 1}}};')
        lines.append(
            f'Physical Curve("{name}_in") = {{{11 + i}}}; Physical Curve("{name}_out") = {{{21 + i}}};'
        )
    (folder / "stack.geo").write_text("\n".join(lines) + "\n")
    (folder / "stack.toml").write_text(f'mesh = "stack.geo"\nnu = {NU}\n')
    return folder / "stack.toml"


def middle(layer):
    i = LAYERS.index(layer)
    along, across = WIDTH / 2, sum(THICKNESS[:i]) + THICKNESS[i] / 2
    return [along * ACROSS[1] + across * ACROSS[0], -along * ACROSS[0] + across * ACROSS[1]]


def two_membranes(contrast, low=0.0, high=1.0):
    """Diffusion across the stack: the keys, the flux, and the concentration in the gap."""
    nus = NU * np.array([1, contrast, 1, 3 * contrast, 1])
    resistances = THICKNESS / nus
    keys = {
        "regions": {name: {"nu": float(nu)} for name, nu in zip(LAYERS, nus, strict=True)},
        "boundaries": {"top": {"value": high}, "bottom": {"value": low}},
        "probes": {name: middle(name) for name in ("gap", "permeate")},
        "nu": None,
    }
    density = (high - low) / resistances.sum()
    return keys, WIDTH * density, low + density * (resistances[:2].sum() + resistances[2] / 2)
