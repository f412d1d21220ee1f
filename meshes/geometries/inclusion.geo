// The unit square or cube, porous where all coordinates lie between 1/4 and 3/4.
DefineConstant[ dim = 2, n = 32 ];
h = 1 / n;

Field[1] = Distance;
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].DistMin = 0;
Field[2].SizeMax = h;

If (dim == 2)
  For square In {0:1}
    k = 4 * square;
    low = square / 4;
    high = 1 - low;
    Point(k + 1) = {low, low, 0};
    Point(k + 2) = {high, low, 0};
    Point(k + 3) = {high, high, 0};
    Point(k + 4) = {low, high, 0};
    For i In {1:4}
      Line(k + i) = {k + i, k + i % 4 + 1};
    EndFor
    Curve Loop(square + 1) = {k + 1 : k + 4};
  EndFor
  Plane Surface(1) = {1, 2};
  Plane Surface(2) = {2};

  Physical Surface("fluid", 1) = {1};
  Physical Surface("porous", 2) = {2};
  Physical Curve("inlet", 1) = {4};
  Physical Curve("outlet", 2) = {2};
  Physical Curve("walls", 3) = {1, 3};

  // The flow is singular at the four corners of the inclusion.
  Field[1].PointsList = {5:8};
  Field[2].SizeMin = h / 12;
  Field[2].DistMax = Max(0.1, 2 * h);
Else
  SetFactory("OpenCASCADE");
  Box(1) = {0, 0, 0, 1, 1, 1};
  Box(2) = {0.25, 0.25, 0.25, 0.5, 0.5, 0.5};
  BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; };
  Coherence;

  e = 1e-3;
  inlet() = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 1 + e};
  outlet() = Surface In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, 1 + e};
  walls() = Abs(CombinedBoundary{ Volume{:}; });
  walls() -= {inlet(), outlet()};
  Physical Volume("fluid", 1) = {3};
  Physical Volume("porous", 2) = {2};
  Physical Surface("inlet", 1) = {inlet()};
  Physical Surface("outlet", 2) = {outlet()};
  Physical Surface("walls", 3) = {walls()};

  // The flow is singular along the twelve edges of the inclusion.
  Field[1].CurvesList = {Curve In BoundingBox{e, e, e, 1 - e, 1 - e, 1 - e}};
  Field[1].Sampling = 4 * n + 2;
  Field[2].SizeMin = 0.6 * h;
  Field[2].DistMax = Max(0.1, h);
EndIf

Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.OptimizeThreshold = 0.4;
