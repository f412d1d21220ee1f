// A channel over a porous bed, which lies at y < 0.
DefineConstant[ dim = 2, n = 16, size_0 = 2, size_1 = 0.5, size_2 = 1, size_3 = 1 ];
length = size_0;
levels() = {-size_1, 0, size_2};
width = size_3;

For i In {0:2}
  Point(2 * i + 1) = {0, levels(i), 0};
  Point(2 * i + 2) = {length, levels(i), 0};
  Line(i + 1) = {2 * i + 1, 2 * i + 2};
EndFor
For i In {0:1}
  Line(4 + i) = {2 * i + 1, 2 * i + 3};
  Line(6 + i) = {2 * i + 2, 2 * i + 4};
  Curve Loop(i + 1) = {i + 1, 6 + i, -(i + 2), -(4 + i)};
  Plane Surface(i + 1) = {i + 1};
EndFor

If (dim == 2)
  Physical Surface("fluid", 1) = {2};
  Physical Surface("porous", 2) = {1};
  Physical Curve("inlet", 1) = {4, 5};
  Physical Curve("outlet", 2) = {6, 7};
  Physical Curve("lid", 3) = {3};
  Physical Curve("bottom", 4) = {1};
Else
  // An extrusion returns its far face, its volume, and a face for each curve of the loop.
  bed() = Extrude {0, 0, width} { Surface{1}; };
  fluid() = Extrude {0, 0, width} { Surface{2}; };
  Physical Volume("fluid", 1) = {fluid(1)};
  Physical Volume("porous", 2) = {bed(1)};
  Physical Surface("inlet", 1) = {bed(5), fluid(5)};
  Physical Surface("outlet", 2) = {bed(3), fluid(3)};
  Physical Surface("lid", 3) = {fluid(4)};
  Physical Surface("bottom", 4) = {bed(2)};
  Physical Surface("sides", 5) = {1, 2, bed(0), fluid(0)};
EndIf

MeshSize{ Point{:} } = 1 / n;
Mesh.OptimizeThreshold = 0.4;
