"""VTK's legacy files, which end in .vtk: text or binary, of the versions up to 5.1."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from fenicsuq.errors import InputError
from fenicsuq.geometry.raw_mesh import RawMesh
from fenicsuq.geometry.topology import Numbers
from fenicsuq.geometry.vtk.pieces import (
    CELL_SECTIONS,
    Piece,
    grid_points,
    raw_mesh_of,
    structured,
    unstructured,
)
from fenicsuq.geometry.vtk.xml import read_vtk_xml
from fenicsuq.text_files import decode

_START = re.compile(rb"(?im)^[ \t]*(ascii|binary)\s+dataset\s+(\w+)")
_LINE = re.compile(rb"\s*([^\n]*)\n?")
# In text, a section's values may begin on its heading's line.
_HEADING = re.compile(rb"(?i)\s*(?:CELL_TYPES|(?:POINTS|CELLS|LINES|POLYGONS) +\w+) +\w+ +(?=[-+.\d])")
_METADATA = re.compile(rb"(?is)\s*METADATA\s.*?(?:\n[ \t\r]*\n|\Z)")
_NUMBER_TYPES = {
    "char": "i1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "idtype": "i4",
    "float": "f4",
    "double": "f8",
}
_SECTION_NAMES = {
    "cells": "cells",
    "vertices": "verts",
    "lines": "lines",
    "polygons": "polys",
    "triangle_strips": "strips",
}
_COMPONENT_COUNTS = {
    "vectors": 3,
    "normals": 3,
    "tensors": 9,
    "tensors6": 6,
    "global_ids": 1,
    "pedigree_ids": 1,
    "edge_flags": 1,
}


def read_vtk(file: Path, content: bytes) -> RawMesh:
    if not (start := _START.search(content[:2000])) or start[1].lower() == b"ascii":
        content = decode(content).encode()
    if not (start := _START.search(content[:2000])):
        if b"<VTKFile" in content[:2000]:
            return read_vtk_xml(file, content)
        raise InputError("it does not begin as a VTK data set does, with ASCII or BINARY and then DATASET")
    reader = _Reader(content, start.end(), start[1].lower() == b"binary")
    try:
        while words := reader.line():
            reader.read_section(words[0].lower(), words[1:])
        return raw_mesh_of([reader.piece(start[2].decode().lower())])
    except InputError:
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"it is incomplete or damaged at {reader.heading[:60]!r} ({error})") from None


class _Reader:
    """A cursor in the file, and the sections that it has passed."""

    def __init__(self, content: bytes, position: int, is_binary: bool):
        self._content, self._position, self._is_binary = content, position, is_binary
        self._arrays: dict[str, np.ndarray] = {"origin": np.zeros(3), "spacing": np.ones(3)}
        self._cells: dict[str, tuple[Numbers, Numbers]] = {}
        self._data: dict[str, dict[str, np.ndarray]] = {"": {}, "cell_data": {}, "point_data": {}}
        self._owner, self._count, self.heading = "", 0, ""

    def line(self) -> list[str]:
        self._skip(_METADATA)
        words = (self._skip(_HEADING) or self._skip(_LINE)).decode(errors="replace").split()
        self.heading = " ".join(words) or self.heading
        return words

    def _skip(self, pattern: re.Pattern[bytes]) -> bytes:
        match = pattern.match(self._content, self._position)
        self._position = match.end() if match else self._position
        return match[0] if match else b""

    def _values(self, count: int, name: str) -> np.ndarray:
        bare = re.sub(r"^(vtktype|vtk|unsigned_|signed_)", "", name.lower())
        if "string" in bare or bare == "bit":
            return self._skip_unread(count, bare)
        kind = np.dtype(
            _NUMBER_TYPES[bare].replace("i", "u")
            if "unsigned" in name.lower()
            else _NUMBER_TYPES.get(bare, bare)
        )
        if self._is_binary:
            values = np.frombuffer(self._content, kind.newbyteorder(">"), count, self._position)
            self._position += values.nbytes
            return values
        words = self._content[self._position :].split(None, count)
        self._position = len(self._content) - len(words.pop() if len(words) > count else b"")
        return np.array(words, dtype=float).reshape(count).astype(kind)

    def _skip_unread(self, count: int, kind: str) -> np.ndarray:
        """A binary string follows its length, whose first two bits tell how many bytes that takes."""
        if kind == "bit" and not self._is_binary:
            return self._values(count, "int")
        self._position += (count + 7) // 8 if kind == "bit" else 0
        for _ in range(count if kind != "bit" else 0):
            if not self._is_binary:
                self._position = self._content.index(b"\n", self._position) + 1
                continue
            size = 8 >> (self._content[self._position] >> 6)
            length = int.from_bytes(self._content[self._position : self._position + size])
            self._position += size + length % (1 << (8 * size - 2))
        return np.empty(0)

    def read_section(self, keyword: str, words: list[str]) -> None:
        colour = "unsigned_char" if self._is_binary else "float"
        if keyword in ("dimensions", "origin", "spacing", "aspect_ratio"):
            self._arrays[keyword.replace("aspect_ratio", "spacing")] = np.array(words[:3], dtype=float)
        elif keyword in ("points", "x_coordinates", "y_coordinates", "z_coordinates", "cell_types"):
            self._arrays[keyword] = self._values(
                int(words[0]) * (3 if keyword == "points" else 1), [*words, "int"][1]
            )
        elif keyword in _SECTION_NAMES:
            self._cells[_SECTION_NAMES[keyword]] = self._read_cells(int(words[0]), int(words[1]))
        elif keyword in self._data:
            self._owner, self._count = keyword, int(words[0])
        elif keyword == "scalars":
            self._skip(re.compile(rb"(?i)\s*LOOKUP_TABLE[^\n]*\n"))
            self._data[self._owner][unquote(words[0])] = self._values(
                self._count * int([*words, "1"][2]), words[1]
            )
        elif keyword == "field":
            for _ in range(int(words[1])):
                if (array := self.line()) != ["NULL_ARRAY"]:
                    self._data[self._owner][unquote(array[0])] = self._values(
                        int(array[1]) * int(array[2]), array[3]
                    )
        elif keyword in _COMPONENT_COUNTS:
            self._values(self._count * _COMPONENT_COUNTS[keyword], words[1])
        elif keyword in ("color_scalars", "texture_coordinates"):
            self._values(self._count * int(words[1]), [*words, colour][2])
        elif keyword == "lookup_table":
            self._values(4 * int(words[1]), colour)
        else:
            raise ValueError("a keyword should stand here, so the section above has too many values")

    def _read_cells(self, count: int, total: int) -> tuple[Numbers, Numbers]:
        """Their sizes and their nodes. Before version 5.1, each size stands before its nodes."""
        if heading := self._skip(re.compile(rb"(?i)\s*OFFSETS[^\n]*\n")):
            offsets = self._values(count, heading.decode().split()[1]).astype(np.int64)
            return np.diff(offsets), self._values(total, self.line()[1]).astype(np.int64)
        stream = self._values(total, "int").astype(np.int64)
        entries, starts = stream.tolist(), [0]
        for _ in range(min(count, total)):
            starts.append(starts[-1] + 1 + entries[starts[-1]])
        return stream[starts[:-1]], np.delete(stream, starts[:-1])

    def piece(self, kind: str) -> Piece:
        arrays = self._arrays
        shape = arrays.get("dimensions", np.ones(3)).astype(int).tolist()
        if kind == "structured_points":
            ends = zip(arrays["origin"], arrays["spacing"], shape, strict=True)
            points = grid_points([np.linspace(start, start + (n - 1) * step, n) for start, step, n in ends])
        elif kind == "rectilinear_grid":
            points = grid_points([arrays[f"{axis}_coordinates"] for axis in "xyz"])
        else:
            points = arrays["points"].reshape(-1, 3)
        if "dimensions" in arrays:
            piece = structured(points, shape)
        elif not (names := [name for name in CELL_SECTIONS if name in self._cells]):
            raise InputError("it holds no cells")
        else:
            codes = {name: np.full(len(self._cells[name][0]), CELL_SECTIONS[name]) for name in names}
            codes["cells"] = arrays.get("cell_types", np.empty(0))
            piece = unstructured(points, [(codes[name], *self._cells[name]) for name in names])
        piece.cell_data, piece.point_ghosts = (
            self._data["cell_data"],
            self._data["point_data"].get("vtkGhostType"),
        )
        return piece
