"""METIS, from PETSc where that has it, and else from pymetis.

The two give different parts for the same graph: they draw other random numbers, in integers of other widths.
The samples of a seed, and so the first release's stores, hold only for PETSc's, which petsc4py does not wrap.
DOLFINx's partitioner takes no weights, and PETSc's PT-Scotch answers differently each time.
"""

import ctypes
import importlib
import os
import sys
from functools import cache
from types import ModuleType

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fenicsuq.cache import digest
from fenicsuq.fingerprints.digests import Fingerprint
from fenicsuq.geometry.topology import Numbers

type Graph = scipy.sparse.csr_array

_METIS_NOPTIONS = 40
_METIS_OK = 1
_ANSWER_OF_THE_BINARY_WHEEL = "76d06ce8661b65c72a9e3c9dd9ffd4f6"


def partition(graph: Graph, count: int) -> Numbers:
    """Equal parts with the least area between them, so round in space even where the cells are flat."""
    weights = np.clip(np.rint(10 * graph.data / graph.data.mean()), 1, 100).astype(np.int64)
    if library := _petscs_metis():
        return _partition_by(library, graph, weights, count)
    pymetis = _pymetis()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    parts = pymetis.part_graph(count, adjacency, eweights=weights, recursive=False).vertex_part
    return np.array(parts, dtype=np.int64)


def method_name() -> str:
    """For fingerprints: with samples on other agglomerates, a store's sum would not telescope."""
    line = scipy.sparse.diags_array([np.arange(1.0, 40)] * 2, offsets=(-1, 1))
    answer = digest(partition(scipy.sparse.csr_array(scipy.sparse.kronsum(line, line)), 7))
    if answer == _ANSWER_OF_THE_BINARY_WHEEL:
        return "agglomerated"
    return Fingerprint(answer, released="agglomerated" if _petscs_metis() else answer)


def _pymetis() -> ModuleType:
    """Bound to its own METIS. Another library's, with integers of another width, would make it crash."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module("pymetis")
    finally:
        sys.setdlopenflags(flags)


@cache
def _petscs_metis() -> ctypes.CDLL | None:
    from petsc4py import PETSc

    library = ctypes.CDLL(PETSc.__file__)
    return (
        library if PETSc.Sys.hasExternalPackage("metis") and hasattr(library, "METIS_PartGraphKway") else None
    )


def _partition_by(metis: ctypes.CDLL, graph: Graph, weights: Numbers, count: int) -> Numbers:
    options = np.zeros(_METIS_NOPTIONS, dtype=np.int64)
    metis.METIS_SetDefaultOptions(options.ctypes)
    index = np.int64 if options[-1] else np.int32  # as wide as the defaults that it wrote
    parts = np.empty(graph.shape[0], dtype=index)

    def pointer(values: ArrayLike) -> object:
        return np.array(values, dtype=index, ndmin=1).ctypes

    nodes = pointer(graph.shape[0]), pointer(1)  # with one constraint on their balance
    edges = pointer(graph.indptr), pointer(graph.indices), None, None, pointer(weights)
    request = pointer(count), None, None, None  # equal parts, and the default options
    if metis.METIS_PartGraphKway(*nodes, *edges, *request, pointer(0), parts.ctypes) != _METIS_OK:
        raise RuntimeError("METIS could not partition the mesh")
    return parts.astype(np.int64)
