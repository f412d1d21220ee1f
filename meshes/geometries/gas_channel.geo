// Two half channels of a fuel cell along z, joined under their rib by a diffusion layer at y < 0. It is drawn
// in units of the channels' height. n cells span that, and 1.5 n span the length, however long it is.
SetFactory("OpenCASCADE");
DefineConstant[ n = 8, size_0 = 30e-3, size_1 = 1e-3, size_2 = 1e-3, size_3 = 1e-3, size_4 = 0.2e-3 ];
length = size_0 / size_1;
half = size_2 / size_1 / 2;
width = 2 * half + size_3 / size_1;
layer = size_4 / size_1;

Rectangle(1) = {0, 0, 0, half, 1};
Rectangle(2) = {width - half, 0, 0, half, 1};
Rectangle(3) = {0, -layer, 0, width, layer};
BooleanFragments{ Surface{1:3}; Delete; }{}
Extrude {0, 0, length} { Surface{1:3}; Layers{Ceil(1.5 * n)}; Recombine; }

e = 1e-3;
Physical Volume("channels", 1) = {1, 2};
Physical Volume("layer", 2) = {3};
Physical Surface("inlet", 1) = {1};
Physical Surface("outlet", 2) = Surface In BoundingBox{width - half - e, -e, length - e, width + e, 1 + e, length + e};
Physical Surface("symmetry", 3) = {
  Surface In BoundingBox{-e, -layer - e, -e, e, 1 + e, length + e},
  Surface In BoundingBox{width - e, -layer - e, -e, width + e, 1 + e, length + e}
};
Physical Surface("catalyst", 4) = Surface In BoundingBox{-e, -layer - e, -e, width + e, -layer + e, length + e};
walls() = Abs(CombinedBoundary{ Volume{:}; });
walls() -= Physical Surface{1:4};
Physical Surface("walls", 5) = {walls()};
Mesh.MeshSizeMax = 1 / n;
Mesh.RecombineAll = 1;
Mesh.ScalingFactor = size_1;
