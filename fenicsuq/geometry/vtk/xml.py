"""VTK's XML files, from .vtu to the .pvtu that lists the files of several ranks."""

import base64
import itertools
import lzma
import re
import xml.etree.ElementTree as ET
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal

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
from fenicsuq.geometry.vtk_cells import parsed_xml
from fenicsuq.text_files import decode, read_bytes

_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")
_EXPANDERS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read_vtk_xml(file: Path, content: bytes) -> RawMesh:
    try:
        document = _Document(content)
        sources = [piece.attrib["Source"] for piece in document.root.iterfind("*/Piece[@Source]")]
        documents = [_Document(read_bytes(file.parent / source)) for source in sources] or [document]
        return raw_mesh_of([piece for document in documents for piece in document.pieces()])
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"its arrays are incomplete or damaged ({error})") from None


class _Document:
    def __init__(self, content: bytes):
        if b"\0" in content[:4]:  # UTF-16 or UTF-32, so all of it is text
            content = decode(content).encode()
        start = _APPENDED.search(content)
        self._appended = content[start.end() :] if start else b""
        self._is_raw = bool(start and b"raw" in start[1])
        self.root = parsed_xml(content[: start.start()] + b"</VTKFile>" if start else content, "VTK")
        self._order: Literal["<", ">"] = ">" if self.root.get("byte_order") == "BigEndian" else "<"

    def pieces(self) -> Iterator[Piece]:
        for grid, piece in [(owner, piece) for owner in self.root for piece in owner.iterfind("Piece")]:
            if "Extent" in piece.attrib:
                ends = np.array(piece.attrib["Extent"].split(), dtype=int).reshape(3, 2)
                found = structured(self._points(grid, piece, ends), list(np.ptp(ends, axis=1) + 1))
            elif names := [name for name in CELL_SECTIONS if int(piece.get(f"NumberOf{name.title()}") or 0)]:
                found = unstructured(self._points(grid, piece), [self._cells(piece, name) for name in names])
            else:
                continue
            found.cell_data = self._named(piece, "CellData")
            found.point_ghosts = self._named(piece, "PointData", "[@Name='vtkGhostType']").get("vtkGhostType")
            yield found

    def _cells(self, piece: ET.Element, section: str) -> tuple[Numbers, Numbers, Numbers]:
        arrays = self._named(piece, section.title())
        sizes = np.diff(arrays["offsets"].astype(int), prepend=0)
        codes = arrays["types"] if section == "cells" else np.full(len(sizes), CELL_SECTIONS[section])
        return codes, sizes, arrays["connectivity"]

    def _points(self, grid: ET.Element, piece: ET.Element, ends: np.ndarray | None = None) -> np.ndarray:
        if grid.tag == "RectilinearGrid":
            return grid_points([self._values(array) for array in piece.iterfind("Coordinates/DataArray")])
        if grid.tag == "ImageData" and ends is not None:
            defaults = {"Origin": "0 0 0", "Spacing": "1 1 1", "Direction": "1 0 0 0 1 0 0 0 1"}
            origin, spacing, turn = (np.array(grid.get(*pair).split(), float) for pair in defaults.items())
            return (
                origin + spacing * grid_points([np.arange(a, b + 1) for a, b in ends]) @ turn.reshape(3, 3).T
            )
        array = piece.findall("Points/DataArray")[0]
        return self._values(array).reshape(-1, int(array.get("NumberOfComponents") or 3))

    def _named(self, piece: ET.Element, section: str, choice: str = "") -> dict[str, np.ndarray]:
        """The arrays with one number for each entry."""
        return {
            array.get("Name", ""): self._values(array)
            for array in piece.iterfind(f"{section}/DataArray{choice}")
            if int(array.get("NumberOfComponents") or 1) == 1 and array.get("type") not in ("String", "Bit")
        }

    def _values(self, array: ET.Element) -> np.ndarray:
        kind, storage = np.dtype(array.attrib["type"].lower()), array.get("format", "ascii").lower()
        text = "".join([array.text or "", *(child.tail or "" for child in array)])
        if storage == "ascii":
            return np.array(text.split(), dtype=float).astype(kind if kind.kind == "f" else float)
        if storage == "binary":
            data = _from_base64(text.encode())
        else:
            offsets = [int(other.attrib["offset"]) for other in self.root.iterfind(".//*[@offset]")]
            start = int(array.attrib["offset"])
            data = self._appended[start : min((n for n in offsets if n > start), default=None)]
            data = data if self._is_raw else _from_base64(data.partition(b"<")[0])
        return np.frombuffer(self._expanded(data), kind.newbyteorder(self._order))

    def _expanded(self, data: bytes) -> bytes:
        """The header holds the length; or the number of compressed blocks, two sizes, and their lengths."""
        kind = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(self._order)
        count = int(np.frombuffer(data, kind, 1)[0])
        if not (compressor := self.root.get("compressor")):
            return data[kind.itemsize : kind.itemsize + count]
        if compressor not in _EXPANDERS:
            raise InputError(f"its {compressor} is not supported; save it with ZLib or without compression")
        ends = np.cumsum([(3 + count) * kind.itemsize, *np.frombuffer(data, kind, 3 + count)[3:].tolist()])
        return b"".join(_EXPANDERS[compressor](data[a:b]) for a, b in itertools.pairwise(ends))


def _from_base64(text: bytes) -> bytes:
    """A header and its data may be encoded apart, each with its padding."""
    return b"".join(base64.b64decode(part + b"==") for part in text.split(b"=") if part.strip())
