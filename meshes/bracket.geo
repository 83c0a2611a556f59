// An L-shaped bracket in m. It is fixed to a wall at x = 0, and loaded on the top of its shelf.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.05 ];

Box(1) = {0, 0, 0, 0.04, 0.1, 0.2};
Box(2) = {0, 0, 0.16, 0.2, 0.1, 0.04};
BooleanUnion(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

e = 1e-6;
Physical Volume("casting") = {3};
Physical Surface("wall") = Surface In BoundingBox{-e, -e, -e, e, 1, 1};
Physical Surface("shelf") = Surface In BoundingBox{-e, -e, 0.2 - e, 1, 1, 1};

// The stress is singular along the inner corner, so the cells are smaller there.
MeshSize{ PointsOf{ Volume{3}; } } = size;
MeshSize{ Point In BoundingBox{0.04 - e, -e, 0.16 - e, 0.04 + e, 1, 0.16 + e} } = size / 2;
