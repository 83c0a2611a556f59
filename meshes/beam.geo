// The concrete beam of Blondeel et al. (2020): 5 m x 1 m in 20 x 4 quadrilaterals.
Point(1) = {0, 0, 0};
Point(2) = {5, 0, 0};
Point(3) = {5, 1, 0};
Point(4) = {0, 1, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4};
Plane Surface(1) = {1};

Transfinite Curve{1, 3} = 21;
Transfinite Curve{2, 4} = 5;
Transfinite Surface{1};
Recombine Surface{1};

Physical Surface("concrete") = {1};
Physical Curve("left") = {4};
Physical Curve("right") = {2};
