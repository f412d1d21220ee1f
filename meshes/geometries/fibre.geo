// A quarter of a hollow fibre along z. It is drawn in units of the lumen's radius. n cells span that, and
// 5 n span the length, however long it is.
DefineConstant[ n = 5, size_0 = 50e-3, size_1 = 0.1e-3, size_2 = 0.04e-3 ];
length = size_0 / size_1;
outer = 1 + size_2 / size_1;
h = 1.1 / n;

Point(1) = {0, 0, 0, h};
Point(2) = {1, 0, 0, h};
Point(3) = {0, 1, 0, h};
Point(4) = {outer, 0, 0, h};
Point(5) = {0, outer, 0, h};
Line(1) = {1, 2};
Circle(2) = {2, 1, 3};
Line(3) = {3, 1};
Line(4) = {2, 4};
Circle(5) = {4, 1, 5};
Line(6) = {5, 3};
Curve Loop(1) = {1, 2, 3};
Curve Loop(2) = {4, 5, 6, -2};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

// A sweep returns its far face, its volume, and a face for each curve.
lumen() = Extrude {0, 0, length} { Surface{1}; Layers{5 * n}; Recombine; };
wall() = Extrude {0, 0, length} { Surface{2}; Layers{5 * n}; Recombine; };
Physical Volume("lumen", 1) = {lumen(1)};
Physical Volume("wall", 2) = {wall(1)};
Physical Surface("inlet", 1) = {1};
Physical Surface("outlet", 2) = {lumen(0)};
Physical Surface("shell", 3) = {wall(3)};
Physical Surface("symmetry", 4) = {lumen(2), lumen(4), wall(2), wall(4)};
Physical Surface("ends", 5) = {2, wall(0)};
Mesh.ScalingFactor = size_1;
