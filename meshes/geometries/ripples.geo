// A river over a rippled bed of sediment. The troughs lie at y = 0, and the water flows towards larger x.
// It is drawn in units of the water's depth, which n cells span.
DefineConstant[ n = 8, size_0 = 1, size_1 = 0.1, size_2 = 0.15, size_3 = 0.2, size_4 = 0.02 ];
length = size_0 / size_1;
bed = size_2 / size_1;
ripple = size_3 / size_1;
crest = size_4 / size_1;
h = Min(1 / n, 0.5);

// The bed is flat for half a ripple after the inlet, and for one and a half or more before the outlet.
count = Floor(length / ripple + 1e-9) - 2;
Point(1) = {0, 0, 0};
Point(2) = {ripple / 2, 0, 0};
For i In {1:count}
  Point(2 * i + 1) = {(i + 0.3) * ripple, crest, 0};  // a gentle slope up, and a steep one down
  Point(2 * i + 2) = {(i + 0.5) * ripple, 0, 0};
EndFor
k = 2 * count + 3;
Point(k) = {length, 0, 0};
For i In {1 : k - 1}
  Line(i) = {i, i + 1};
EndFor

levels() = {1, -bed};
For side In {0:1}
  p = k + 1 + 2 * side;
  Point(p) = {length, levels(side), 0};
  Point(p + 1) = {0, levels(side), 0};
  c = k + 3 * side;
  Line(c) = {k, p};
  Line(c + 1) = {p, p + 1};
  Line(c + 2) = {p + 1, 1};
  Curve Loop(side + 1) = {1 : k - 1, c : c + 2};
  Plane Surface(side + 1) = {side + 1};
EndFor

Physical Surface("fluid", 1) = {1};
Physical Surface("sediment", 2) = {2};
Physical Curve("inlet", 1) = {k + 2};
Physical Curve("outlet", 2) = {k};
Physical Curve("surface", 3) = {k + 1};
Physical Curve("bottom", 4) = {k + 4};
Physical Curve("ends", 5) = {k + 3, k + 5};

// The cells are small along the bed, smaller at the crests, where the flow separates, and large at depth.
onBed = Min(Min(h / 2, ripple / 8), 3 * bed);
Field[1] = MathEval;
Field[1].F = Sprintf("Min(%.9f + 0.3 * Max(0, y - %.9f), %.9f) + 0.3 * Max(0, 0 - y)", onBed, crest, h);
Field[2] = Distance;
Field[2].PointsList = {3 : k - 2 : 2};
Field[3] = MathEval;
Field[3].F = Sprintf("%.9f + 0.3 * F2", onBed / 3);
Field[4] = Min;
Field[4].FieldsList = {1, 3};
Background Field = 4;
Mesh.MeshSizeMax = 3 * h;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.LcIntegrationPrecision = 1e-4;
Mesh.ScalingFactor = size_1;
