"""Users' meshes for the flow tests: oblique, curved and awkward ones, written as gmsh scripts."""

import numpy as np

ANGLE = 0.6
ALONG, ACROSS = np.array([np.cos(ANGLE), np.sin(ANGLE)]), np.array([-np.sin(ANGLE), np.cos(ANGLE)])

_SCRIPTS = {
    # A channel of length 2 and height 1, turned by ANGLE about the origin.
    "tilted": f"""
        Rectangle(1) = {{0, 0, 0, 2, 1}};
        Rotate {{{{0, 0, 1}}, {{0, 0, 0}}, {ANGLE}}} {{ Surface{{1}}; }}
        Physical Curve("floor") = {{1}}; Physical Curve("outlet") = {{2}};
        Physical Curve("roof") = {{3}}; Physical Curve("inlet") = {{4}};
        Physical Surface("fluid") = {{1}};""",
    "twins": """
        Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {2, 0, 0, 1, 1}; Physical Surface("fluid") = {1, 2};
        Physical Curve("inlets") = {4, 8}; Physical Curve("first") = {2}; Physical Curve("second") = {6};
        Physical Curve("sides") = {5, 7};""",
    # Two squares that share a corner.
    "hinged": """
        Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 1, 0, 1, 1}; Coherence;
        Physical Surface("fluid") = {1, 2};
        Physical Curve("vent") = Curve In BoundingBox{-0.1, -0.1, -1, 0.1, 1.1, 1};
        Physical Curve("loose") = Curve In BoundingBox{0.9, 0.9, -1, 2.1, 2.1, 1};""",
    "annulus": """
        Circle(1) = {0, 0, 0, 1}; Circle(2) = {0, 0, 0, 2};
        Curve Loop(1) = {2}; Curve Loop(2) = {1}; Plane Surface(1) = {1, 2};
        Physical Curve("inner") = {1}; Physical Curve("outer") = {2}; Physical Surface("fluid") = {1};""",
    # Radius 1/2 and length 1, along (1, 2, 2) / 3.
    "pipe": """
        Cylinder(1) = {0, 0, 0, 1/3, 2/3, 2/3, 0.5};
        Physical Surface("wall") = {1}; Physical Surface("outlet") = {2}; Physical Surface("inlet") = {3};
        Physical Volume("fluid") = {1};""",
}


def write_mesh(folder, name, size, order=1):
    path = folder / f"{name}_{size}_{order}.geo"
    path.write_text(
        f'SetFactory("OpenCASCADE");{_SCRIPTS[name]}\n'
        f"Mesh.MeshSizeMin = {size}; Mesh.MeshSizeMax = {size}; Mesh.ElementOrder = {order};\n"
    )
    return path


def own_case(mesh, **keys):
    """Overrides that leave nothing of a built-in case."""
    return {"mesh": mesh, "mu": 1.0, "leaky": False, "probes": {}} | keys


def write_corner(folder):
    """A pyramid that ends in a single tetrahedron with its tip at (0, 0, 1.25)."""
    path = folder / "corner.geo"
    path.write_text("""
        Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0}; Point(4) = {0, 0, 1};
        Point(5) = {0.25, 0, 1}; Point(6) = {0, 0.25, 1}; Point(7) = {0, 0, 1.25};
        Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 1}; Line(4) = {4, 5}; Line(5) = {5, 6};
        Line(6) = {6, 4}; Line(7) = {1, 4}; Line(8) = {2, 5}; Line(9) = {3, 6}; Line(10) = {4, 7};
        Line(11) = {5, 7}; Line(12) = {6, 7};
        Curve Loop(1) = {1, 2, 3}; Curve Loop(2) = {4, 5, 6}; Curve Loop(3) = {1, 8, -4, -7};
        Curve Loop(4) = {2, 9, -5, -8}; Curve Loop(5) = {3, 7, -6, -9}; Curve Loop(6) = {4, 11, -10};
        Curve Loop(7) = {5, 12, -11}; Curve Loop(8) = {6, 10, -12};
        For i In {1:8}
            Plane Surface(i) = {i};
        EndFor
        Surface Loop(1) = {1:5}; Volume(1) = {1}; Surface Loop(2) = {2, 6:8}; Volume(2) = {2};
        Transfinite Curve{4:6, 10:12} = 2; Mesh.MeshSizeMax = 0.3;
        Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeMin = 0.3;
        Physical Volume("fluid") = {1, 2};
    """)
    return path


def write_chambers(folder, count, gap):
    """Unit squares in a row, turned by ANGLE, and joined by slits of length 1 and width ``gap``.

    The first has an 'inlet' and an 'outlet' across the row. The row ends in the 'drain': the far side of the
    last square or, if ``count`` is not whole, the end of a last slit.
    """
    squares, slits = int(count), int(count - 0.25)
    x = [i // 2 + i % 2 for i in range(2 * (squares + slits))]
    half = [0.5 if i // 2 % 2 == 0 else gap / 2 for i in range(len(x))]
    outline = [*zip(x, [-h for h in half], strict=True), *zip(x[::-1], half[::-1], strict=True)]
    last, lines = len(outline), []
    for i, (a, b) in enumerate(outline, start=1):
        point = a * ALONG + b * ACROSS
        lines.append(f"Point({i}) = {{{point[0]:.17g}, {point[1]:.17g}, 0, {min(0.25, 2 * abs(b))}}};")
    lines += [f"Line({i}) = {{{i}, {i % last + 1}}};" for i in range(1, last + 1)]
    lines += [f"Line({100 + i}) = {{{i}, {last + 1 - i}}};" for i in range(3, len(x)) if half[i - 1] < 0.5]
    for k in range(squares + slits):  # each has the points a and a + 1 below, and b and b + 1 above
        a, b = 2 * k + 1, last - 2 * k - 1
        if k % 2:
            loop = [a, a + 1 if a + 1 == len(x) else 101 + a, b, -100 - a]
            across = f"{loop[1]}, {100 + a}"
            lines.append(f"Transfinite Curve{{{a}, {b}}} = 9; Transfinite Curve{{{across}}} = 3;")
        else:
            right = [a + 1] if a + 1 == len(x) else [a + 1, 102 + a, b - 1]
            loop = [a, *right, b, *([last] if k == 0 else [b + 1, -99 - a, a - 1])]
        lines.append(f"Curve Loop({k + 1}) = {{{str(loop)[1:-1]}}}; Plane Surface({k + 1}) = {{{k + 1}}};")
        lines += [f"Transfinite Surface{{{k + 1}}};"] * (k % 2)
    lines.append(f"""Physical Surface("fluid") = Surface{{:}}; Physical Curve("drain") = {{{len(x)}}};
        Physical Curve("inlet") = {{1}}; Physical Curve("outlet") = {{{last - 1}}};""")
    path = folder / f"chambers_{count}_{gap}.geo"
    path.write_text("\n".join(lines) + "\n")
    return path
