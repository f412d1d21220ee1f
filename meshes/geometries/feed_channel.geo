// A feed channel between two membranes, with three round filaments at mid-height. It is drawn in units of
// its height, which n cells would span. Along each membrane lie n rows of cells that thin towards it.
DefineConstant[ dim = 2, n = 10, size_0 = 12e-3, size_1 = 1e-3, size_2 = 0.5e-3 ];
length = size_0 / size_1;
radius = size_2 / size_1 / 2;
layer = Min(0.15, 0.6 * (0.5 - radius));
rows = Max(n, 2);
h = Min(1 / n, 0.5);

y[] = {0, layer, 1 - layer, 1};
For i In {0:3}
  Point(2 * i + 1) = {0, y[i], 0, h};
  Point(2 * i + 2) = {length, y[i], 0, h};
  Line(i + 1) = {2 * i + 1, 2 * i + 2};
EndFor
For i In {0:2}
  Line(11 + i) = {2 * i + 1, 2 * i + 3};
  Line(21 + i) = {2 * i + 2, 2 * i + 4};
  Curve Loop(i + 1) = {i + 1, 21 + i, -(i + 2), -(11 + i)};
EndFor
For i In {1:3}
  first = 100 * i;
  Point(first) = {i * length / 5, 0.5, 0};
  For k In {1:4}
    Point(first + k) = {i * length / 5 + radius * Cos(k * Pi / 2), 0.5 + radius * Sin(k * Pi / 2), 0, Min(h, radius) / 2};
  EndFor
  For k In {1:4}
    Circle(first + k) = {first + k, first, first + k % 4 + 1};
  EndFor
  Curve Loop(first) = {first + 1 : first + 4};
EndFor
Plane Surface(1) = {1};
Plane Surface(2) = {2, 100, 200, 300};
Plane Surface(3) = {3};

// The row on a membrane is 20 times as thin as the last.
Transfinite Curve{1:4} = Ceil(length / h) + 1;
Transfinite Curve{11, 21, -13, -23} = rows + 1 Using Progression 20^(1 / (rows - 1));
Transfinite Surface{1} Right;
Transfinite Surface{3} Left;

Physical Surface("fluid", 1) = {1:3};
Physical Curve("inlet", 1) = {11:13};
Physical Curve("outlet", 2) = {21:23};
Physical Curve("membrane", 3) = {1, 4};
Physical Curve("spacers", 4) = {101:104, 201:204, 301:304};
Mesh.ElementOrder = 2;
Mesh.ScalingFactor = size_1;
