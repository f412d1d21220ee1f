// A round capillary, 0.1 mm in radius and 10 mm long, tilted against all axes. Its cells are 30 times as long as wide.
r = 1e-4; h = 0.7 * r;
Point(1) = {0, 0, 0, h}; Point(2) = {0, r, 0, h}; Point(3) = {0, 0, r, h}; Point(4) = {0, -r, 0, h};
Point(5) = {0, 0, -r, h};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Circle(3) = {4, 1, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Rotate {{0, 0.6, 0.8}, {0, 0, 0}, 0.5} {Surface{1};}
tube[] = Extrude {0.01 * Cos(0.5), 0.008 * Sin(0.5), -0.006 * Sin(0.5)} {Surface{1}; Layers{5};};
Physical Volume("water") = {tube[1]}; Physical Surface("inlet") = {1}; Physical Surface("outlet") = {tube[0]};
