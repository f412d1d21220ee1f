// A cross-flow cell: a feed channel over a membrane on its support. It is drawn in units of the channel's
// height. n cells span that, graded towards both walls, and about 4 n span the length, however long it is.
DefineConstant[ n = 24, size_0 = 0.1, size_1 = 1e-3, size_2 = 0.1e-3, size_3 = 0.5e-3 ];
length = size_0 / size_1;
y() = {-(size_2 + size_3) / size_1, -size_2 / size_1, 0, 1};

For i In {0:3}
  Point(2 * i + 1) = {0, y(i), 0};
  Point(2 * i + 2) = {length, y(i), 0};
  Line(i + 1) = {2 * i + 1, 2 * i + 2};
EndFor
For i In {0:2}
  Line(11 + i) = {2 * i + 1, 2 * i + 3};
  Line(21 + i) = {2 * i + 2, 2 * i + 4};
  Curve Loop(i + 1) = {i + 1, 21 + i, -(i + 2), -(11 + i)};
  Plane Surface(i + 1) = {i + 1};
EndFor
Transfinite Curve{1:4} = Ceil(25 * n / 6) + 1;
Transfinite Curve{11, 12, 21, 22} = Ceil(n / 6) + 1;
Transfinite Curve{13, 23} = n + 1 Using Bump 0.1;
Transfinite Surface{1:3};

Physical Surface("feed", 1) = {3};
Physical Surface("membrane", 2) = {2};
Physical Surface("support", 3) = {1};
Physical Curve("inlet", 1) = {13};
Physical Curve("outlet", 2) = {23};
Physical Curve("permeate", 3) = {1};
Physical Curve("lid", 4) = {4};
Physical Curve("ends", 5) = {11, 12, 21, 22};
Mesh.ScalingFactor = size_1;
