// A hollow fibre and its share of the shell, as the half plane y > 0. The membrane is the line between them.
// It is drawn in units of the fibre's radius. n rows of cells span each side, and thin towards the membrane;
// 10 n columns span the length.
DefineConstant[ dim = 2, n = 8, size_0 = 0.24, size_1 = 100e-6, size_2 = 170e-6 ];
rows = Max(n, 2);

y[] = {0, 1, size_2 / size_1};
For i In {0:2}
  Point(2 * i + 1) = {0, y[i], 0};
  Point(2 * i + 2) = {size_0 / size_1, y[i], 0};
  Line(i + 1) = {2 * i + 1, 2 * i + 2};
EndFor
For i In {0:1}
  Line(11 + i) = {2 * i + 1, 2 * i + 3};
  Line(21 + i) = {2 * i + 2, 2 * i + 4};
  Curve Loop(i + 1) = {i + 1, 21 + i, -(i + 2), -(11 + i)};
  Plane Surface(i + 1) = {i + 1};
EndFor
Transfinite Curve{1:3} = 10 * n + 1 Using Bump 0.2;
Transfinite Curve{-11, -21, 12, 22} = rows + 1 Using Progression 4^(1 / (rows - 1));
Transfinite Surface{1, 2};

Physical Surface("lumen", 1) = {1};
Physical Surface("shell", 2) = {2};
Physical Curve("lumen_left", 1) = {11};
Physical Curve("lumen_right", 2) = {21};
Physical Curve("shell_left", 3) = {12};
Physical Curve("shell_right", 4) = {22};
Physical Curve("outer", 5) = {3};
Physical Curve("axis", 6) = {1};
Physical Curve("membrane", 7) = {2};
Mesh.ScalingFactor = size_1;
