// Half a period of a square array of fibres, 100 micrometres apart, that fill 30% of the volume.
a = 100e-6; r = a * Sqrt(0.3 / Pi); h = a / 5;
Point(1) = {-a / 2, 0, 0, h}; Point(2) = {-r, 0, 0, h}; Point(3) = {0, 0, 0, h}; Point(4) = {0, r, 0, h};
Point(5) = {r, 0, 0, h}; Point(6) = {a / 2, 0, 0, h}; Point(7) = {a / 2, a / 2, 0, h};
Point(8) = {-a / 2, a / 2, 0, h};
Line(1) = {1, 2}; Circle(2) = {2, 3, 4}; Circle(3) = {4, 3, 5}; Line(4) = {5, 6}; Line(5) = {6, 7};
Line(6) = {7, 8}; Line(7) = {8, 1};
Curve Loop(1) = {1:7}; Plane Surface(1) = {1};
Physical Surface("water") = {1};
Physical Curve("inlet") = {7}; Physical Curve("outlet") = {5}; Physical Curve("symmetry") = {1, 4, 6};
