// In mm: a feed channel over a membrane and a permeate channel full of foam, on graded cells, turned by 0.6 rad.
L = 60; y[] = {-0.4, 0, 0.5};
For i In {0:2}
  Point(2*i+1) = {0, y[i], 0}; Point(2*i+2) = {L, y[i], 0}; Line(i+1) = {2*i+1, 2*i+2};
EndFor
For i In {0:1}
  Line(11+i) = {2*i+1, 2*i+3}; Line(21+i) = {2*i+2, 2*i+4};
  Curve Loop(i+1) = {i+1, 21+i, -(i+2), -(11+i)}; Plane Surface(i+1) = {i+1};
EndFor
Rotate{{0,0,1},{0,0,0},0.6}{Surface{1,2};}
Transfinite Curve{1:3} = 21; Transfinite Curve{11,21,12,22} = 9 Using Bump 0.2; Transfinite Surface{1,2};
Physical Surface("foam") = {1}; Physical Surface("feed") = {2};
Physical Curve("in") = {12}; Physical Curve("out") = {22}; Physical Curve("drain") = {21}; Physical Curve("skin") = {2};
