"""A `Mesh` from a DOLFINx mesh that a user already has."""

from collections.abc import Iterable, Mapping

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import MeshTags

from fenicsuq.errors import InputError
from fenicsuq.geometry.geometry import lagrange_nodes
from fenicsuq.geometry.mesh import Mesh, warn_of_faults
from fenicsuq.geometry.raw_mesh import CellBlock, RawMesh
from fenicsuq.geometry.tidying import tidy
from fenicsuq.geometry.topology import Numbers

type AnyMesh = Mesh | dolfinx.mesh.Mesh | MeshData | tuple[dolfinx.mesh.Mesh | MeshTags | None, ...]
type Names = Mapping[str, int | tuple[int, int]]


def as_mesh(mesh: AnyMesh) -> Mesh:
    """What a hierarchy is given."""
    if isinstance(mesh, Mesh):
        warn_of_faults(mesh)
        return mesh
    if isinstance(mesh, dolfinx.mesh.Mesh | MeshData):
        return from_dolfinx(mesh)
    if isinstance(mesh, tuple | list) and mesh and isinstance(mesh[0], dolfinx.mesh.Mesh):
        return from_dolfinx(*mesh)
    kind = f"{type(mesh).__module__}.{type(mesh).__name__}".removeprefix("builtins.")
    raise InputError(
        "a hierarchy needs a Mesh from fq.read_mesh, fq.box_mesh or fq.Mesh(points, cells, cell_type), "
        f"or a mesh of DOLFINx, not a {kind}"
    )


def from_dolfinx(
    mesh: dolfinx.mesh.Mesh | MeshData, /, *tags: MeshTags | None, names: Names | None = None
) -> Mesh:
    """A `Mesh` from a DOLFINx mesh and its `MeshTags`, or from what DOLFINx's gmsh reader returns.

    All ranks that share the mesh must call it. The cells are in the order of their `original_cell_index`.

    Args:
        mesh: a mesh of one type of cell, or the reader's `MeshData`, whose groups keep their names.
        tags: of cells, facets, edges or vertices. Each value is a group, by default named by its number.
        names: name -> a value, or a dimension and a value. It means that value in all the tags.
    """
    physical: dict[str, tuple[int, int]] = {}
    if isinstance(mesh, MeshData):
        physical = {name: (group[0], group[1]) for name, group in mesh.physical_groups.items() if name}
        tags = mesh.cell_tags, mesh.facet_tags, mesh.ridge_tags, mesh.peak_tags, *tags
        mesh = mesh.mesh
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(
            f"from_dolfinx needs a dolfinx.mesh.Mesh or the gmsh reader's MeshData, not {mesh!r}"
        )
    if len(mesh.geometry.dofmaps) > 1:
        raise InputError("DOLFINx keeps no tags on a mesh of mixed cells; read its file with fq.read_mesh")
    raw = _gathered(mesh)
    for some in (some for some in tags if some is not None):
        members = _members(mesh, some)
        raw.add_tags(some.name, [(some.dim, *members)])
    renamed = {
        name: [key for key in raw.groups if key == (dim, str(tag))] for name, (dim, tag) in physical.items()
    }
    renamed |= {name: _groups_meant(raw, value) for name, value in (names or {}).items()}
    for name in (name for name, groups in renamed.items() if not groups):
        if names and name in names:
            raise InputError(f"no tag has the value {names[name]!r}, which is to be named {name!r}")
        raw.warnings.append(
            f"The mesh's group {name!r} loses all its members, since DOLFINx keeps one tag for each. "
            "fq.read_mesh keeps groups that overlap."
        )
    named: dict[tuple[int, str], list[Numbers]] = {}
    for name, group in ((name, group) for name, groups in renamed.items() for group in groups):
        named.setdefault((group[0], name), []).extend(raw.groups[group])
    numbered = raw.groups.keys() - {group for groups in renamed.values() for group in groups}
    raw.groups = named | {group: rows for group, rows in raw.groups.items() if group in numbered}
    try:
        return tidy(raw)
    except InputError as error:
        raise InputError(f"cannot use the DOLFINx mesh: {error}") from None


def _groups_meant(raw: RawMesh, value: int | tuple[int, int]) -> list[tuple[int, str]]:
    """In all the tags that have the value, whose groups are "1" in the first and "label:1" in others."""
    dim, number = value if isinstance(value, tuple) else (None, value)
    return [key for key in raw.groups if dim in (None, key[0]) and key[1].rpartition(":")[2] == str(number)]


def _joined(comm: MPI.Comm, arrays: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Each array with the rows of all ranks."""
    return [np.concatenate(comm.allgather(np.asarray(array))) for array in arrays]


def _gathered(mesh: dolfinx.mesh.Mesh) -> RawMesh:
    """In the order in which DOLFINx was given it, which does not depend on the ranks."""
    geometry, topology, cell_type = mesh.geometry, mesh.topology, mesh.topology.cell_type.name
    owned = topology.index_map(topology.dim).size_local
    tags, points = geometry.input_global_indices, geometry.x[:, : geometry.dim].astype(float)
    rows = geometry.dofmaps[0][:owned]
    try:
        originals = topology.original_cell_index[:owned]
    except RuntimeError:  # A submesh has none, and keeps its order.
        originals = np.zeros(owned)
    tags, points, nodes, originals = _joined(mesh.comm, (tags, points, tags[rows], originals))
    nodes = nodes[np.argsort(originals, kind="stable")]
    raw, element = RawMesh(tags, points, []), geometry.cmaps[0]
    curved = None
    if element.degree > 1:
        variant = basix.LagrangeVariant(int(element.variant))
        own = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), element.degree, variant)
        curved = raw.coordinates(nodes)
        if not np.allclose(own.points, wanted := lagrange_nodes(cell_type, element.degree)):
            curved = own.tabulate(0, wanted)[0, ..., 0] @ curved
    raw.blocks.append(CellBlock(cell_type, nodes[:, : len(basix.geometry(mesh.basix_cell()))], curved))
    return raw


def _members(mesh: dolfinx.mesh.Mesh, tags: MeshTags) -> tuple[Numbers, np.ndarray]:
    """The corners of the tagged entities of all ranks, and their values."""
    if not isinstance(tags, MeshTags):
        raise InputError(f"the tags of a DOLFINx mesh must be MeshTags, not {tags!r}")
    topology, dim = mesh.topology, tags.dim
    if tags.topology.index_map(topology.dim) is not topology.index_map(topology.dim):
        raise InputError(f"the tags {tags.name!r} belong to another mesh")
    shapes = {len(corners) for corners in basix.topology(mesh.basix_cell())[dim]}
    if len(shapes) > 1:
        raise InputError("DOLFINx cannot tell the tagged facets of prisms; read the file with fq.read_mesh")
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    rows = dolfinx.mesh.entities_to_geometry(mesh, dim, tags.indices)[:, : shapes.pop()]
    corners, values = _joined(mesh.comm, (mesh.geometry.input_global_indices[rows], tags.values))
    if (values % 1).any():
        raise InputError(f"the tags {tags.name!r} must be whole numbers, since each value is a group")
    return corners, values
