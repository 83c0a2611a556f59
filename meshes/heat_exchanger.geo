// A conductor with a hot and a cold pipe, inside an insulator (Robbe, Nuyens and Vandewalle, figure 1).
// Each level has about twice the vertices of the one before. The meshes are not nested.

DefineConstant[ level = 0 ];

refinement = 2^(level / 2);
size = 0.215 / refinement;
radius = 0.25;

// Rectangles: the conductor is loop 1, and the outside of the insulator is loop 2.
For loop In {1:2}
  a = 1 + 0.2 * (loop - 1);
  b = 0.5 + 0.2 * (loop - 1);
  n = 10 * loop;
  Point(n + 1) = {-a, -b, 0, size};
  Point(n + 2) = { a, -b, 0, size};
  Point(n + 3) = { a,  b, 0, size};
  Point(n + 4) = {-a,  b, 0, size};
  For side In {1:4}
    Line(n + side) = {n + side, n + side % 4 + 1};
  EndFor
  Curve Loop(loop) = {n + 1:n + 4};
EndFor

// Pipes: the hot one is loop 3 and the cold one loop 4. The output point (-0.75, 0) is point 32.
For loop In {3:4}
  centre = loop - 3.5;
  n = 10 * loop;
  Point(n) = {centre, 0, 0, size};
  Point(n + 1) = {centre, radius, 0, size};
  Point(n + 2) = {centre - radius, 0, 0, size};
  Point(n + 3) = {centre, -radius, 0, size};
  Point(n + 4) = {centre + radius, 0, 0, size};
  For arc In {1:4}
    Circle(n + arc) = {n + arc, n, n + arc % 4 + 1};
  EndFor
  Transfinite Curve{n + 1:n + 4} = 1 + Round(2.83 * refinement);
  Curve Loop(loop) = {n + 1:n + 4};
EndFor

Plane Surface(1) = {1, 3, 4};
Plane Surface(2) = {2, 1};

Physical Surface("conductor") = {1};
Physical Surface("insulator") = {2};
Physical Curve("outside") = {21:24};
Physical Curve("hot") = {31:34};
Physical Curve("cold") = {41:44};
