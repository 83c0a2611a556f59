"""Reading users' meshes, whatever their format."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from fenicsuq.errors import InputError, require_choice, require_finite
from fenicsuq.geometry.abaqus.reader import read_abaqus
from fenicsuq.geometry.geometry import rounding
from fenicsuq.geometry.gmsh_files import read_geo, read_msh
from fenicsuq.geometry.mesh import Mesh
from fenicsuq.geometry.raw_mesh import RawMesh
from fenicsuq.geometry.salome import read_med, read_unv
from fenicsuq.geometry.tidying import tidy
from fenicsuq.geometry.topology import Numbers
from fenicsuq.geometry.vtk.legacy import read_vtk
from fenicsuq.geometry.vtk.xml import read_vtk_xml
from fenicsuq.geometry.xdmf import read_xdmf
from fenicsuq.text_files import read_bytes

_BUILT_IN = "builtin:"
_READERS = {".msh": read_msh, ".xdmf": read_xdmf, ".xmf": read_xdmf, ".med": read_med, ".unv": read_unv}
_READERS |= {".inp": read_abaqus, ".vtk": read_vtk}
_READERS |= {f".{parallel}vt{kind}": read_vtk_xml for parallel in ("", "p") for kind in "uirsp"}
_SUFFIXES = (".geo", *_READERS)
_SINGLE_PRECISION = 1e-6  # of the mesh's extent; one of two files may be in single precision


def read_mesh(
    path: str | PathLike[str], /, *, facets: str | PathLike[str] | None = None, **parameters: float
) -> Mesh:
    """A mesh with its named groups, from a .geo, .msh, .xdmf, .inp, .med, .unv, .vtk or .vtu file.

    Args:
        path: the file. A path such as "builtin:slope.geo" names a source that comes with the package.
        facets: a second file with tagged facets on the same points, as users of meshio often have.
        parameters: values for the constants that a .geo file declares with `DefineConstant`.
    """
    file = _locate(path)
    raw = _read(file, parameters)
    tagged = None if facets is None else _read(_locate(facets), {})
    with _blaming(file):
        if tagged is not None:
            raw.groups |= _groups_on(raw, tagged, str(facets))
        return tidy(raw)


@contextmanager
def _blaming(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot read {file}: {error}") from None


def _locate(path: str | PathLike[str]) -> Path:
    if not str(path).startswith(_BUILT_IN):
        return Path(path).expanduser()
    package, name = Path(__file__).parents[1], str(path).removeprefix(_BUILT_IN)
    # A wheel has the sources inside the package, and a checkout beside it.
    folder = package / "meshes" if (package / "meshes").is_dir() else package.parent / "meshes"
    require_choice("built-in mesh", name, sorted(source.name for source in folder.glob("*.geo")))
    return folder / name


def _read(file: Path, parameters: Mapping[str, float]) -> RawMesh:
    suffix = file.suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"cannot read {file}: a mesh file must end in one of {', '.join(_SUFFIXES)}")
    if parameters and suffix != ".geo":
        raise InputError(f"only a .geo file takes parameters such as {next(iter(parameters))!r}, not {file}")
    for name, value in parameters.items():
        require_finite(name, value)
    content = read_bytes(file)
    with _blaming(file):
        if suffix == ".geo":
            return read_geo(file, content, {name: float(value) for name, value in parameters.items()})
        return _READERS[suffix](file, content)


def _groups_on(raw: RawMesh, tagged: RawMesh, name: str) -> dict[tuple[int, str], list[Numbers]]:
    """The groups of a second file, which may number its points otherwise, and have a z more or less."""
    width = min(raw.points.shape[1], tagged.points.shape[1])
    points = raw.points[:, :width]
    if np.array_equal(tagged.tags, raw.tags) and np.array_equal(tagged.points[:, :width], points):
        return tagged.groups
    tree = KDTree(points)
    tolerance = _SINGLE_PRECISION * np.ptp(points, axis=0).max() + rounding(points).max()

    def renumbered(members: Numbers) -> Numbers:
        distances, rows = tree.query(tagged.coordinates(members)[..., :width])
        if distances.max() > tolerance:
            raise InputError(f"the facets in {name} must have the same points as the cells")
        return raw.tags[rows]

    return {key: [renumbered(members) for members in arrays] for key, arrays in tagged.groups.items()}
