// An eighth of a porous bead, 1 mm in radius, with a hollow core of 0.3 mm.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1, 0, Pi / 2, Pi / 2}; Sphere(2) = {0, 0, 0, 0.3, 0, Pi / 2, Pi / 2};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
core() = Surface In BoundingBox{-0.01, -0.01, -0.01, 0.32, 0.32, 0.32};
flat() = Surface In BoundingBox{-0.01, -0.01, -0.01, 0.01, 1.1, 1.1};
flat() += Surface In BoundingBox{-0.01, -0.01, -0.01, 1.1, 0.01, 1.1};
flat() += Surface In BoundingBox{-0.01, -0.01, -0.01, 1.1, 1.1, 0.01};
outer() = Surface{:}; outer() -= {core(), flat()};
Physical Volume("bead") = {3}; Physical Surface("core") = {core()}; Physical Surface("outer") = {outer()};
Mesh.MeshSizeMax = 0.35;
