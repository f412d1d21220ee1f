// flow_cell.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 6, 1.5};  // the channel, in millimetres
Disk(2) = {3, 0, 0, 1.2, 1};       // a mound of biofilm on its floor

// Keep the part of the mound that is in the channel, and make both share their common edge.
BooleanIntersection(3) = { Surface{2}; Delete; }{ Surface{1}; };
BooleanFragments{ Surface{:}; Delete; }{ }

e = 0.01;
water() = Surface{:};
water() -= 3;
Physical Surface("water") = {water()};
Physical Surface("biofilm") = {3};
Physical Curve("inlet") = {Curve In BoundingBox{-e, -e, -e, e, 1.5 + e, e}};
Physical Curve("outlet") = {Curve In BoundingBox{6 - e, -e, -e, 6 + e, 1.5 + e, e}};

Mesh.MeshSizeMax = 0.12;
Mesh.ElementOrder = 2;  // cells follow the mound's curve
