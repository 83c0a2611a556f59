// A quarter cylinder in butterfly hexahedra: a core, two blocks around it, and a boundary layer.
// The axis is at x = y = 0.5, and z runs from 0.5 to 7.5 (Osborn et al. 2017, section 7.2).
DefineConstant[ across = 2, along = 14 ];  // cells along an edge of the core, and along the axis

axis = 0.5; radius = 2; layer = 0.3; core = 0.9;

Point(1) = {axis, axis, 0.5};
For i In {0:2}
  c = Cos(i * Pi / 4); s = Sin(i * Pi / 4);
  r = (i == 1) ? 1.2 * core : core;
  Point(10 + i) = {axis + r * c, axis + r * s, 0.5};
  Point(20 + i) = {axis + (radius - layer) * c, axis + (radius - layer) * s, 0.5};
  Point(30 + i) = {axis + radius * c, axis + radius * s, 0.5};
  Line(40 + i) = {10 + i, 20 + i};
  Line(50 + i) = {20 + i, 30 + i};
EndFor
For i In {0:1}
  Line(10 + i) = {10 + i, 11 + i};
  Circle(20 + i) = {20 + i, 1, 21 + i};
  Circle(30 + i) = {30 + i, 1, 31 + i};
  Curve Loop(2 + i) = {40 + i, 20 + i, -(41 + i), -(10 + i)};
  Curve Loop(4 + i) = {50 + i, 30 + i, -(51 + i), -(20 + i)};
EndFor
Line(1) = {1, 10}; Line(2) = {12, 1};
Curve Loop(1) = {1, 10, 11, 2};
For i In {1:5}
  Plane Surface(i) = {i};
EndFor

Transfinite Curve{1, 2, 10, 11, 20, 21, 30, 31, 40:42} = across + 1;
Transfinite Curve{50:52} = across + 1 Using Progression 0.25^(2 / across);
Transfinite Surface{1:5};
Recombine Surface{1:5};
Extrude {0, 0, 7} { Surface{1:5}; Layers{along}; Recombine; }

inflow() = Surface In BoundingBox{0, 0, 0.4, 3, 3, 0.6};
outflow() = Surface In BoundingBox{0, 0, 7.4, 3, 3, 7.6};
walls() = Abs(CombinedBoundary{ Volume{:}; });
walls() -= {inflow(), outflow()};
Physical Volume("pipe") = Volume{:};
Physical Surface("inflow") = inflow();
Physical Surface("outflow") = outflow();
Physical Surface("walls") = walls();
