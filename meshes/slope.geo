// A soil slope, in metres: 33 triangles on 24 vertices, the counts of Blondeel et al. (2020, Table 2).
// Every vertex is placed here, so that the mesh does not depend on the version of gmsh.
// Stresses are singular at the toe. Two rings of vertices around it keep high degrees converging fast.

near = 0.15;
far = 0.9;
face = Atan2(12, 10);

// The outline, anticlockwise from the origin. Point 6 is the crest and point 10 the toe.
x[] = {0, 7, 20, 20, 20, 15, 5 + 4.5 * Cos(face), 5 + far * Cos(face), 5 + near * Cos(face), 5, 5 - near, 5 - far, 0};
y[] = {0, 0,  0,  8, 14, 14, 2 + 4.5 * Sin(face), 2 + far * Sin(face), 2 + near * Sin(face), 2, 2,        2,       2};

// The rings.
For turn In {265:355:90}
  x[] += {5 + near * Cos(turn * Pi / 180), 5 + far * Cos(turn * Pi / 180)};
  y[] += {2 + near * Sin(turn * Pi / 180), 2 + far * Sin(turn * Pi / 180)};
EndFor

// Along the band in which the soil slips.
x[] += {8.4, 11.6, 10.4, 14.6, 13.2, 16.8, 17.2};
y[] += {2.2,  1.8,  5.2,  5.0,  8.6,  8.4, 11.6};

For i In {1:24}
  Point(i) = {x[i - 1], y[i - 1], 0};
EndFor
For i In {1:13}
  Line(i) = {i, i % 13 + 1};
EndFor
Curve Loop(1) = {1:13};
Plane Surface(1) = {1};
Point{14:24} In Surface{1};

// Add no further vertices.
Transfinite Curve{1:13} = 2;
Mesh.Algorithm = 3;

Physical Surface("soil") = {1};
Physical Curve("base") = {1, 2};
Physical Curve("sides") = {3, 4, 13};
