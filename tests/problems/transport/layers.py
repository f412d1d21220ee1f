"""Graded meshes in metres, with a membrane along one line, and reference solutions on them."""

import numpy as np
from scipy.integrate import solve_ivp

NU = 1.5e-9


def write_channels(folder, length, heights, columns, rows, growth=1.0, tilt=0.0, diagonal="Right"):
    """One or two strips above y = 0, whose rows thin towards the line 'skin': y = 0, or that between them.

    The strip i has the ends left_i and right_i. The outer lines are 'top' and, with two strips, 'bottom'.
    """
    count = len(heights)
    text = f"y[] = {{{', '.join(map(str, np.cumsum([0, *heights])))}}};\n"
    text += f"""
    For i In {{0:{count}}}
      Point(2*i+1) = {{0, y[i], 0}}; Point(2*i+2) = {{{length}, y[i], 0}}; Line(i+1) = {{2*i+1, 2*i+2}};
      Transfinite Curve{{i+1}} = {columns + 1};
    EndFor
    For i In {{0:{count - 1}}}
      Line(11+i) = {{2*i+1, 2*i+3}}; Line(21+i) = {{2*i+2, 2*i+4}};
      Curve Loop(i+1) = {{i+1, 21+i, -(i+2), -(11+i)}}; Plane Surface(i+1) = {{i+1}};
      Transfinite Curve{{11+i, 21+i}} = {rows + 1} Using Progression {growth}^((i == {count - 1}) ? 1 : -1);
      Transfinite Surface{{i+1}} {diagonal};
      Physical Surface(Sprintf("strip_%g", i)) = {{i+1}};
      Physical Curve(Sprintf("left_%g", i)) = {{11+i}}; Physical Curve(Sprintf("right_%g", i)) = {{21+i}};
    EndFor
    Physical Curve("skin") = {{{count}}}; Physical Curve("top") = {{{count + 1}}};
    """
    text += 'Physical Curve("bottom") = {1};\n' * (count == 2)
    text += f"Rotate {{{{0, 0, 1}}, {{0, 0, 0}}, {tilt}}} {{ Surface{{:}}; }}\n" * bool(tilt)
    (folder / "channels.geo").write_text(text)
    return folder / "channels.geo"


def polarisation(shear, suction, length, depth=4e-4, cells=400):
    """The mean and the last c / c_feed on a wall that rejects all, in a shear flow: by marching along it."""
    faces = depth * np.linspace(0, 1, cells + 1) ** 1.5
    y, heights = (faces[1:] + faces[:-1]) / 2, np.diff(faces)

    def slope(_, c):
        down = suction * (c[1:] + c[:-1]) / 2 + NU * np.diff(c) / np.diff(y)
        return np.diff(np.r_[0, down, suction]) / (shear * y * heights)

    x = length * np.linspace(0, 1, 400) ** 3
    wall = solve_ivp(slope, (0, length), np.ones(cells), "LSODA", x, rtol=1e-8, lband=1, uband=1).y[0]
    return np.trapezoid(wall, x) / length, wall[-1]
