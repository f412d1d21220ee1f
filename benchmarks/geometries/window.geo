// In millimetres and tilted: a channel of 60 x 1 on a sheet of 0.2, which is sealed but for 4 in the middle.
Point(1) = {0, -0.2, 0}; Point(2) = {28, -0.2, 0}; Point(3) = {32, -0.2, 0}; Point(4) = {60, -0.2, 0};
Point(5) = {60, 0, 0}; Point(6) = {60, 1, 0}; Point(7) = {0, 1, 0}; Point(8) = {0, 0, 0};
Rotate {{0, 0, 1}, {0, 0, 0}, 0.43} { Point{1:8}; }
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Line(9) = {5, 8};
Curve Loop(1) = {1:4, 9, 8}; Plane Surface(1) = {1};
Curve Loop(2) = {5:7, -9}; Plane Surface(2) = {2};
Physical Surface("sheet") = {1};
Physical Surface("water") = {2};
Physical Curve("window") = {2};
Physical Curve("outlet") = {5};
Physical Curve("inlet") = {7};
Mesh.MeshSizeMax = 1;
