// A slit 1 mm high and 200 mm long, turned by 0.4 radians. Its cells are 100 times as long as high.
Point(1) = {0, 0, 0}; Point(2) = {-1e-3 * Sin(0.4), 1e-3 * Cos(0.4), 0}; Line(1) = {1, 2};
Transfinite Curve{1} = 5;
slit[] = Extrude {0.2 * Cos(0.4), 0.2 * Sin(0.4), 0} {Curve{1}; Layers{8};};
Physical Surface("inside") = {slit[1]}; Physical Curve("inlet") = {1}; Physical Curve("outlet") = {slit[0]};
Physical Curve("lower") = {Abs(slit[2])}; Physical Curve("upper") = {Abs(slit[3])};
