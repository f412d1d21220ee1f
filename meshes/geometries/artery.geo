// An artery along the x axis, whose porous wall thickens inwards to a stenosis of the shape of a cosine.
// In 2D it is the half plane y > 0. It is drawn in units of the lumen's radius, which n cells span.
DefineConstant[ dim = 2, n = 6, size_0 = 40e-3, size_1 = 2e-3, size_2 = 0.5e-3, size_3 = 1.4e-3, size_4 = 8e-3 ];
length = size_0 / size_1;
outer = 1 + size_2 / size_1;
throat = size_3 / size_1;
span = size_4 / size_1;
start = (length - span) / 4;

Point(1) = {0, 0, 0};
Point(2) = {length, 0, 0};
Point(3) = {length, 1, 0};
Point(4) = {0, 1, 0};
Point(5) = {length, outer, 0};
Point(6) = {0, outer, 0};
knots = 128;
For i In {0:knots}
  Point(7 + i) = {start + span * i / knots, 1 - (1 - throat) * Sin(Pi * i / knots)^2, 0};
EndFor
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {4, 7};
Spline(4) = {7 : 7 + knots};
Line(5) = {7 + knots, 3};
Line(6) = {4, 1};
Line(7) = {3, 5};
Line(8) = {5, 6};
Line(9) = {6, 4};
Curve Loop(1) = {1, 2, -5, -4, -3, 6};
Curve Loop(2) = {3:5, 7:9};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

If (dim == 2)
  Physical Surface("lumen", 1) = {1};
  Physical Surface("wall", 2) = {2};
  Physical Curve("inlet", 1) = {6};
  Physical Curve("outlet", 2) = {2};
  Physical Curve("outer", 3) = {8};
  Physical Curve("ends", 4) = {7, 9};
  Physical Curve("axis", 5) = {1};
Else
  // A quarter turn returns its far face, its volume, and a face for each curve that is off the axis.
  lumen() = {1};
  wall() = {2};
  For quarter In {0:3}
    lumen() = Extrude {{1, 0, 0}, {0, 0, 0}, Pi / 2} { Surface{lumen(0)}; };
    wall() = Extrude {{1, 0, 0}, {0, 0, 0}, Pi / 2} { Surface{wall(0)}; };
    lumens(quarter) = lumen(1);
    walls(quarter) = wall(1);
  EndFor
  outside() = Abs(CombinedBoundary{ Volume{:}; });
  e = Min(outer - 1, start) / 10;
  inlet() = Surface In BoundingBox{-e, -1 - e, -1 - e, e, 1 + e, 1 + e};
  outlet() = Surface In BoundingBox{length - e, -1 - e, -1 - e, length + e, 1 + e, 1 + e};
  ends() = Surface In BoundingBox{-e, -2 * outer, -2 * outer, e, 2 * outer, 2 * outer};
  ends() += Surface In BoundingBox{length - e, -2 * outer, -2 * outer, length + e, 2 * outer, 2 * outer};
  outside() -= ends();
  ends() -= {inlet(), outlet()};
  Physical Volume("lumen", 1) = {lumens()};
  Physical Volume("wall", 2) = {walls()};
  Physical Surface("inlet", 1) = {inlet()};
  Physical Surface("outlet", 2) = {outlet()};
  Physical Surface("outer", 3) = {outside()};
  Physical Surface("ends", 4) = {ends()};
EndIf

// The cells shrink with the lumen, and towards a wall that is thin. Those on a steep stenosis follow its bends.
h = Min(1 / n, 0.5);
bend = span^2 / (2 * Pi^2 * Max(Abs(1 - throat), 1e-3));
Field[1] = MathEval;
Field[1].F = Sprintf("%.9f + 0.3 * Max(0, Abs(x - %.9f) - %.9f)",
  Min(h * throat, Min(bend / 2, span / 6)), start + span / 2, span / 2);
Field[2] = MathEval;
Field[2].F = Sprintf("%.9f + 0.4 * Abs(Sqrt(y^2 + z^2) - 1)", 2 * (outer - 1));
Field[3] = Min;
Field[3].FieldsList = {1, 2};
Background Field = 3;
Mesh.MeshSizeMax = h;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.LcIntegrationPrecision = 1e-4;
Mesh.OptimizeThreshold = 0.4;
Mesh.ElementOrder = 2;
Mesh.ScalingFactor = size_1;
