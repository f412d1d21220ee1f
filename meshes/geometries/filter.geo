// An inline cassette filter, drawn in millimetres. A pleated membrane on a coarse support spans the
// housing, between an inlet port at x = 0 and an outlet port at x = 44.
DefineConstant[ dim = 2, n = 32 ];
SetFactory("OpenCASCADE");

height = 20;     // of the housing; n cells span it
depth = 8;       // in 3D
port = 4;        // diameter
stations() = {0, 6, 12, 32, 38, 44};  // where the port, the taper and the housing begin and end
pleats = 4;
crest = 17;      // x of the upstream folds, between membrane and support
valley = 27;
fold = 1.6;      // width of a fold
thickness = 0.5; // of the membrane, and of the support

// Three parallel zigzags, from the lower wall to the upper wall.
pitch = height / pleats;
mitre = Tan(Atan2(valley - crest, pitch / 2 - fold) / 2);
For face In {0:2}
  s = (face - 1) * thickness;
  x() = {valley};
  y() = {-height / 2};
  For i In {0 : pleats - 1}
    middle = -height / 2 + (i + 0.5) * pitch;
    outer = (pitch - fold) / 2 - s * mitre;
    inner = fold / 2 - s * mitre;
    x() += {valley, crest, crest, valley};
    y() += {middle - outer, middle - inner, middle + inner, middle + outer};
  EndFor
  x() += valley;
  y() += height / 2;
  lower(face) = newp;
  For i In {0 : #x() - 1}
    Point(lower(face) + i) = {x(i) + s, y(i), 0};
  EndFor
  upper(face) = lower(face) + #x() - 1;
  zigzag~{face}() = {};
  For p In {lower(face) : upper(face) - 1}
    c = newc;
    Line(c) = {p, p + 1};
    zigzag~{face}() += c;
  EndFor
EndFor

// Surfaces 1 and 2: the membrane and the support.
For layer In {1:2}
  c = newc;
  Line(c) = {lower(layer - 1), lower(layer)};
  Line(c + 1) = {upper(layer - 1), upper(layer)};
  loop = newll;
  back() = zigzag~{layer - 1}();
  Curve Loop(loop) = {c, zigzag~{layer}(), c + 1, back({#back() - 1 : 0 : -1})};
  Plane Surface(layer) = {loop};
EndFor

// Surfaces 3 and 4: the chambers before and after them. In 3D the ports are added as pipes.
For side In {0:1}
  face = 2 * side;
  x() = {stations(2 + side), stations(1 + 3 * side)};
  y() = {height / 2, (dim == 2) ? port / 2 : 0.75 * port};
  If (dim == 2)
    x() += stations(5 * side);
    y() += port / 2;
  EndIf
  outline() = {upper(face)};
  For i In {0 : 2 * #x() - 1}
    k = (i < #x()) ? i : 2 * #x() - 1 - i;
    p = newp;
    Point(p) = {x(k), (i < #x()) ? y(k) : -y(k), 0};
    outline() += p;
  EndFor
  outline() += lower(face);
  c = newc;
  For i In {0 : #outline() - 2}
    Line(c + i) = {outline(i), outline(i + 1)};
  EndFor
  loop = newll;
  Curve Loop(loop) = {zigzag~{face}(), c : c + #outline() - 2};
  Plane Surface(3 + side) = {loop};
EndFor

e = 1e-3;
If (dim == 2)
  inlet() = Curve In BoundingBox{-e, -height, -e, e, height, e};
  outlet() = Curve In BoundingBox{stations(5) - e, -height, -e, stations(5) + e, height, e};
  walls() = Abs(CombinedBoundary{ Surface{:}; });
  walls() -= {inlet(), outlet()};
  Physical Surface("fluid", 1) = {3, 4};
  Physical Surface("membrane", 2) = {1};
  Physical Surface("support", 3) = {2};
  Physical Curve("inlet", 1) = {inlet()};
  Physical Curve("outlet", 2) = {outlet()};
  Physical Curve("walls", 3) = {walls()};
Else
  Translate {0, 0, -depth / 2} { Surface{1:4}; }
  Extrude {0, 0, depth} { Surface{1:4}; }
  Cylinder(5) = {0, 0, 0, stations(1), 0, 0, port / 2};
  Cylinder(6) = {stations(4), 0, 0, stations(5) - stations(4), 0, 0, port / 2};
  Coherence;
  inlet() = Surface In BoundingBox{-e, -height, -depth, e, height, depth};
  outlet() = Surface In BoundingBox{stations(5) - e, -height, -depth, stations(5) + e, height, depth};
  walls() = Abs(CombinedBoundary{ Volume{:}; });
  walls() -= {inlet(), outlet()};
  Physical Volume("fluid", 1) = {3:6};
  Physical Volume("membrane", 2) = {1};
  Physical Volume("support", 3) = {2};
  Physical Surface("inlet", 1) = {inlet()};
  Physical Surface("outlet", 2) = {outlet()};
  Physical Surface("walls", 3) = {walls()};
  Mesh.MeshSizeFromCurvature = Max(8, n);
EndIf

// Cells much longer than the layers are thick would be slivers.
h = height / n;
MeshSize{ Point{:} } = h;
MeshSize{ Point In BoundingBox{crest - 1, -height, -depth, valley + 1, height, depth} } =
  Min((dim == 2) ? 0.75 * h : h, 4 * thickness);
Mesh.ScalingFactor = 1e-3;
Mesh.OptimizeThreshold = 0.4;
// On fine meshes the default optimiser leaves slivers in the layers.
Mesh.OptimizeNetgen = (dim == 3 && n >= 24);
