// The backward-facing step: [-1, length] x [-1, 1] without [-1, 0] x [-1, 0].
DefineConstant[ n = 16, size_0 = 5 ];
length = size_0;
h = 1 / n;

x() = {-1, 0, 0, length, length, -1};
y() = {0, 0, -1, -1, 1, 1};
For i In {1:6}
  Point(i) = {x(i - 1), y(i - 1), 0, h};
EndFor
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Surface("fluid", 1) = {1};
Physical Curve("inlet", 1) = {6};
Physical Curve("outlet", 2) = {4};
Physical Curve("walls", 3) = {1, 2, 3, 5};
