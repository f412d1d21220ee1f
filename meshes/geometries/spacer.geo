// The feed channel of a membrane module: three round filaments at mid-height, over a porous wall at y < 0.
// It is drawn in units of the channel's height, which n cells span.
DefineConstant[ dim = 2, n = 8, size_0 = 14e-3, size_1 = 1e-3, size_2 = 0.5e-3, size_3 = 0.25e-3, size_4 = 3e-3 ];
SetFactory("OpenCASCADE");
length = size_0 / size_1;
radius = size_2 / size_1 / 2;
thickness = size_3 / size_1;
width = size_4 / size_1;
pitch = length / 5;
// In 3D the filaments are turned by 30 degrees, or by less where one would come near the inlet.
slope = (dim == 2) ? 0 : Min(Tan(Pi / 6), pitch / width);
h = 1 / n;
e = Min(thickness, Min(radius, 0.5 - radius)) / 10;

If (dim == 2)
  Rectangle(1) = {0, 0, 0, length, 1};
  Rectangle(2) = {0, -thickness, 0, length, thickness};
  For i In {1:3}
    Disk(2 + i) = {i * pitch, 0.5, 0, radius};
  EndFor
  BooleanDifference{ Surface{1}; Delete; }{ Surface{3:5}; Delete; }
  Coherence;

  outside() = Abs(CombinedBoundary{ Surface{:}; });
  inlet() = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
  outlet() = Curve In BoundingBox{length - e, -e, -e, length + e, 1 + e, e};
  permeate() = Curve In BoundingBox{-e, -thickness - e, -e, length + e, -thickness + e, e};
  spacers() = Curve In BoundingBox{e, e, -e, length - e, 1 - e, e};
  lid() = Curve In BoundingBox{-e, 1 - e, -e, length + e, 1 + e, e};
  outside() -= {inlet(), outlet(), permeate(), spacers(), lid()};
  Physical Surface("fluid", 1) = {1};
  Physical Surface("membrane", 2) = {2};
  Physical Curve("inlet", 1) = {inlet()};
  Physical Curve("outlet", 2) = {outlet()};
  Physical Curve("permeate", 3) = {permeate()};
  Physical Curve("spacers", 4) = {spacers()};
  Physical Curve("lid", 5) = {lid()};
  Physical Curve("ends", 6) = {outside()};
Else
  Box(1) = {0, 0, 0, length, 1, width};
  Box(2) = {0, -thickness, 0, length, thickness, width};
  reach = width / 2 + 1;
  For i In {1:3}
    Cylinder(2 + i) = {i * pitch - slope * reach, 0.5, -1, 2 * slope * reach, 0, 2 * reach, radius};
  EndFor
  BooleanDifference{ Volume{1}; Delete; }{ Volume{3:5}; Delete; }
  Coherence;

  outside() = Abs(CombinedBoundary{ Volume{:}; });
  inlet() = Surface In BoundingBox{-e, -e, -e, e, 1 + e, width + e};
  outlet() = Surface In BoundingBox{length - e, -e, -e, length + e, 1 + e, width + e};
  permeate() = Surface In BoundingBox{-e, -thickness - e, -e, length + e, -thickness + e, width + e};
  lid() = Surface In BoundingBox{-e, 1 - e, -e, length + e, 1 + e, width + e};
  ends() = Surface In BoundingBox{-e, -thickness - e, -e, e, e, width + e};
  ends() += Surface In BoundingBox{length - e, -thickness - e, -e, length + e, e, width + e};
  sides() = Surface In BoundingBox{-e, -thickness - e, -e, length + e, 1 + e, e};
  sides() += Surface In BoundingBox{-e, -thickness - e, width - e, length + e, 1 + e, width + e};
  outside() -= {inlet(), outlet(), permeate(), lid(), ends(), sides()};
  Physical Volume("fluid", 1) = {1};
  Physical Volume("membrane", 2) = {2};
  Physical Surface("inlet", 1) = {inlet()};
  Physical Surface("outlet", 2) = {outlet()};
  Physical Surface("permeate", 3) = {permeate()};
  Physical Surface("spacers", 4) = {outside()};
  Physical Surface("lid", 5) = {lid()};
  Physical Surface("ends", 6) = {ends()};
  Physical Surface("sides", 7) = {sides()};
EndIf

// Cells shrink towards a filament, so that its arcs fold none, and towards a wall that is thin.
onFilament = Min(Min((dim == 2) ? h / 2 : 0.65 * h, 0.9 * radius), 2 * (0.5 - radius));
For i In {1:3}
  Field[i] = MathEval;
  Field[i].F = Sprintf("%.9f + 0.4 * Abs(Sqrt((x - %.9f - %.9f * z)^2 / %.9f + (y - 0.5)^2) - %.9f)",
    onFilament, i * pitch - slope * width / 2, slope, 1 + slope^2, radius);
EndFor
Field[4] = MathEval;
Field[4].F = Sprintf("%.9f + 0.4 * Abs(y)", 3 * thickness);
Field[5] = Min;
Field[5].FieldsList = {1:4};
Background Field = 5;
Mesh.MeshSizeMax = Min(h, 0.5);
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.LcIntegrationPrecision = 1e-4;
Mesh.OptimizeThreshold = 0.4;
Mesh.ElementOrder = 2;
Mesh.ScalingFactor = size_1;
