// A block of aquifer around an impermeable pillar, in unstructured tetrahedra. Water enters at x = 0.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.1 ];

Box(1) = {0, 0, 0, 5, 3, 1.5};
Cylinder(2) = {2, 1.2, 0, 0, 0, 1.5, 0.4};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

Physical Volume("aquifer") = {3};
Physical Surface("inflow") = Surface In BoundingBox{-0.1, -1, -1, 0.1, 4, 2};
Physical Surface("outflow") = Surface In BoundingBox{4.9, -1, -1, 5.1, 4, 2};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
