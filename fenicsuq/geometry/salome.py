"""Reading Salome's .med and .unv files through gmsh."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.geometry.gmsh_files import gmsh_arrays, raw_mesh_of
from fenicsuq.geometry.raw_mesh import RawMesh, listing
from fenicsuq.geometry.topology import Numbers
from fenicsuq.text_files import decode

# The numbers of the universal format's data sets, those of groups with the numbers that a member takes
_NODES, _ELEMENTS = "2411", "2412"
_GROUP_SETS = dict.fromkeys(["2435", "2452", "2467", "2477"], 4) | dict.fromkeys(
    ["2417", "2429", "2430", "2432"], 2
)
_NODE, _ELEMENT = 7, 8  # kinds of member
_BEAMS, _SHELLS, _SOLIDS, _LUMPED = range(40), range(40, 100), range(100, 120), range(120, 300)  # codes
_BEAM_CODES, _SHELL_CODES = {2: 21, 3: 24}, {3: 91, 6: 92, 4: 94, 8: 95}  # that gmsh knows, by their nodes
_SECOND_ORDER = (24, 92, 95, 102, 105, 113, 116, 118)


def read_med(file: Path, content: bytes) -> RawMesh:
    if not content.startswith(b"\x89HDF"):
        raise InputError("it is no HDF5 file, as a .med file is")
    arrays = gmsh_arrays(file, content)
    raw = raw_mesh_of(arrays)
    for _, name in [group for group in raw.groups if group[0] == 0]:
        raw.node_sets[name] = np.setdiff1d(np.concatenate(raw.groups.pop((0, name))), arrays["between"])
    return raw


def read_unv(file: Path, content: bytes) -> RawMesh:
    """gmsh reads the nodes and elements only: it drops groups of nodes, and crashes on its own of points.

    All labels are raised by one here, since they may start from 0 and gmsh's may not.
    """
    before, *parts = re.split(r"(?m)^[ \t]*-1[ \t]*$", decode(content))
    if before.strip() or not parts or len(parts) % 2 or parts[-1].strip():
        raise InputError("its data sets do not all lie between lines of -1; it may have been cut short")
    sets: dict[str, list[str]] = defaultdict(list)
    for code, *lines in (part.strip().split("\n") for part in parts[::2]):
        sets[code.strip()] += lines
    if not (sets.get(_NODES) and sets.get(_ELEMENTS)):
        raise InputError(f"it lacks the data sets {_NODES} and {_ELEMENTS} of a mesh; it has {listing(sets)}")
    try:
        given = list(_elements(sets[_ELEMENTS]))
        _require_known({element.code for element in given if element.code >= _LUMPED.stop})
        arrays = gmsh_arrays(file, "\n".join(_for_gmsh(sets[_NODES], given)).encode())
        groups = [
            group for code in sets if code in _GROUP_SETS for group in _groups(sets[code], _GROUP_SETS[code])
        ]
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        raise InputError(f"its nodes, elements or groups are incomplete or damaged ({error})") from None
    raw = raw_mesh_of(arrays)
    elements = [(int(key.split()[1]), rows) for key, rows in arrays.items() if key.startswith("elements ")]
    read = {label for _, rows in elements for label in rows[:, 0].tolist()}
    _require_known({element.code for element in given if element.label not in read} - set(_LUMPED))
    if lumped := {str(element.code) for element in given if element.code in _LUMPED}:
        raw.warnings.append(f"The mesh leaves out springs, masses or links, of the types {listing(lumped)}.")
    for name, kinds, labels in groups:
        if len(nodes := labels[kinds == _NODE]):
            raw.node_sets[name] = np.setdiff1d(nodes, arrays["between"])
        missing = wanted = labels[kinds == _ELEMENT]
        for dim, rows in elements:
            if (is_member := np.isin(rows[:, 0], wanted)).any():
                raw.groups.setdefault((dim, name), []).append(rows[is_member, 1:])
                missing = np.setdiff1d(missing, rows[:, 0])
        if len(missing) and not len(nodes):
            raw.warnings.append(
                f"The mesh's group {name!r} loses {len(missing)} members that are no elements."
            )
    return raw


def _require_known(unread: set[int]) -> None:
    if unread:
        raise InputError(f"gmsh cannot read its elements of type {min(unread)}; save the mesh as .med")


class _UnvElement(NamedTuple):
    label: int
    code: int
    entity: int
    nodes: list[int]


def _elements(lines: list[str]) -> Iterator[_UnvElement]:
    """Six numbers, for a beam three more, and then the nodes."""
    entries, end = [int(word) for line in lines for word in line.split()], 0
    while end < len(entries):
        label, code, entity, _, _, size = entries[end : end + 6]
        start = end + (9 if code in _BEAMS else 6)
        if size < 1 or (end := start + size) > len(entries):
            raise ValueError(f"element {label} lacks nodes")
        yield _UnvElement(label + 1, code, entity, [node + 1 for node in entries[start:end]])


def _for_gmsh(nodes: list[str], elements: list[_UnvElement]) -> Iterator[str]:
    """With codes that it reads rightly, and with cells of one order in each entity, which it counts on."""
    yield f"    -1\n  {_NODES}"
    words = " ".join(nodes).upper().replace("D", "E").split()
    for label, *_, x, y, z in zip(*[iter(words)] * 7, strict=True):
        yield f"{int(label) + 1} 1 1 11\n{float(x)!r} {float(y)!r} {float(z)!r}"
    yield f"    -1\n    -1\n  {_ELEMENTS}"
    last = max(element.entity for element in elements)
    for label, code, entity, own in elements:
        known = _BEAM_CODES if code in _BEAMS else _SHELL_CODES if code in _SHELLS else {}
        code = known.get(len(own), code)
        if code in known.values() or code in _SOLIDS:
            yield f"{label} {code} {entity + (last + 1) * (code in _SECOND_ORDER)} 1 7 {len(own)}"
            yield "0 1 1\n" * (code in _BEAMS) + "\n".join(map(_columns, itertools.batched(own, 8)))
    yield "    -1\n"


def _columns(labels: tuple[int, ...]) -> str:
    return "".join(f"{label:10}" for label in labels)


def _groups(lines: list[str], width: int) -> Iterator[tuple[str, Numbers, Numbers]]:
    """A line that ends in the size, one with the name, and the members: a kind, a label, perhaps zeros."""
    rest = iter(filter(str.strip, lines))
    for heading in rest:
        size, name, words = int(heading.split()[-1]), next(rest, "").strip(), list[str]()
        while len(words) < size * width and (line := next(rest, "")):
            words += line.split()
        members = np.array(words, dtype=np.int64).reshape(size, width)
        yield name, members[:, 0], members[:, 1] + 1
