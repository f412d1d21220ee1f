// A duct of 0.2 by 0.1 mm that is 20 mm long, tilted against all axes. Its cells are 80 times as long as wide.
Point(1) = {0, 0, 0}; Point(2) = {0, 2e-4, 0}; Point(3) = {0, 2e-4, 1e-4}; Point(4) = {0, 0, 1e-4};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Rotate {{0, 0.6, 0.8}, {0, 0, 0}, 0.5} {Surface{1};}
duct[] = Extrude {0.02 * Cos(0.5), 0.016 * Sin(0.5), -0.012 * Sin(0.5)} {Surface{1}; Layers{4};};
Physical Volume("water") = {duct[1]}; Physical Surface("inlet") = {1}; Physical Surface("outlet") = {duct[0]};
Mesh.MeshSizeMax = 6e-5;
