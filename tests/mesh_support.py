"""What the tests of meshes share."""

from dataclasses import replace

import numpy as np
import ufl

import fenicsuq as fq

OCC = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.5;'
CELL_TYPES = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}

# A scale and an origin: tiny, large, and map coordinates.
FRAMES = [(1, (0, 0, 0)), (1e-9, (0, 0, 0)), (1e6, (0, 0, 0)), (1, (5e5, 5e6, 300))]


def written(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def sizes(mesh):
    volumes = {name: mesh.volumes[cells].sum() for name, cells in mesh.cell_groups.items()}
    return volumes | {name: mesh.area(name) for name in [*mesh.facet_groups, "boundary"]}


def unit_box(cell_type, cells=2):
    dim = CELL_TYPES[cell_type]
    return fq.box_mesh([0] * dim, [1] * dim, [cells] * dim, cell_type)


def moved(mesh, scale, origin):
    origin = np.array(origin[: mesh.dim])
    curved = None if mesh.curved is None else scale * mesh.curved + origin
    return replace(mesh, points=scale * mesh.points + origin, curved=curved)


def conduction(levels, cold, hot):
    """Its output is the flux between two parts of the mesh, at the temperatures 0 and 1."""

    @fq.ufl_model(levels, k=fq.RandomParameter(fq.LogNormal(mean=1, std=1e-9)))
    def model(level, k):
        u, v = ufl.TrialFunction(level.space), ufl.TestFunction(level.space)
        return fq.LinearProblem(
            k * ufl.inner(ufl.grad(u), ufl.grad(v)) * level.dx,
            None,
            bcs=[level.dirichlet(cold, 0.0), level.dirichlet(hot, 1.0)],
            outputs=lambda uh: {"flux": ufl.inner(ufl.grad(uh), ufl.grad(uh)) * level.dx},
        )

    return model
