// The channel of Schaefer and Turek: 2.2 x 0.41, with a cylinder of diameter 0.1 at (0.2, 0.2).
DefineConstant[ n = 32 ];
h = 1 / n;

Point(1) = {0, 0, 0};
Point(2) = {2.2, 0, 0};
Point(3) = {2.2, 0.41, 0};
Point(4) = {0, 0.41, 0};
// The stagnation points are vertices: the benchmark reads the pressure there.
Point(5) = {0.25, 0.2, 0};
Point(6) = {0.2, 0.25, 0};
Point(7) = {0.15, 0.2, 0};
Point(8) = {0.2, 0.15, 0};
Point(9) = {0.2, 0.2, 0};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
  Circle(4 + i) = {4 + i, 9, 5 + i % 4};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

Physical Surface("fluid", 1) = {1};
Physical Curve("inlet", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3};
Physical Curve("cylinder", 4) = {5:8};

Field[1] = Distance;
Field[1].PointsList = {9};
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].DistMin = 0.05;
Field[2].DistMax = 0.3;
Field[2].SizeMin = Min(h / 8, 0.02);
Field[2].SizeMax = Min(h, 0.2);
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.ElementOrder = 2;
