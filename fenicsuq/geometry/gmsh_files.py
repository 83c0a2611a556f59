"""Reading .geo and .msh files through gmsh, with a cache."""

import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from fenicsuq.cache import Arrays, cached_arrays
from fenicsuq.errors import InputError
from fenicsuq.geometry.processes import packed, read_apart, unpacked
from fenicsuq.geometry.raw_mesh import CellBlock, RawMesh
from fenicsuq.text_files import decode, read_bytes

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s")
_GEO_STRING = re.compile(r'"([^"\n]+)"')
_COMMENT_OR_STRING = re.compile(r'(?s)//[^\n]*|/\*.*?\*/|("[^"]*"|\'[^\']*\')')
_STRING_OR_FILE = re.compile(
    r'"[^"]*"|\b(?P<command>Include|Merge)\b(?P<name>(?:"[^"]*"|[^;"])+)'
    r'|\bShapeFromFile\s*(?P<shape>\((?:"[^"]*"|[^;"])+\))'
)


def read_geo(file: Path, content: bytes, parameters: Mapping[str, float]) -> RawMesh:
    file, script = file.absolute(), _without_comments(decode(content))
    if (options := Path(f"{file}.opt")).is_file():  # gmsh reads these with the script
        script += f'\nInclude "{options.name}";'
    sources = {file: script.encode()}
    _add_sources(file, script, sources)

    def run() -> Arrays:
        return _run_gmsh(f"{_relocated(script, file)}\n".encode(), file, parameters)

    # A name that a script computes may be that of any file, so no key could tell when the mesh is stale.
    scripts = [decode(text) for path, text in sources.items() if path.suffix.lower() == ".geo"]
    is_known = not any(_computes_a_name(_without_comments(text)) for text in scripts)
    return raw_mesh_of(_cached((list(sources.values()), parameters), run) if is_known else run())


def read_msh(file: Path, content: bytes) -> RawMesh:
    return raw_mesh_of(gmsh_arrays(file, content, _clean_msh))


def gmsh_arrays(file: Path, content: bytes, clean: Callable[[bytes], bytes] = bytes) -> Arrays:
    """What `gmsh_process` makes of a file that holds a mesh, not a script."""
    key = file.suffix.lower(), np.frombuffer(content, np.uint8)
    return _cached(key, lambda: _run_gmsh(clean(content), file, {}))


def _cached(key: object, read: Callable[[], Arrays]) -> Arrays:
    code = Path(__file__).read_bytes(), Path(__file__).with_name("gmsh_process.py").read_bytes()
    return unpacked(cached_arrays("meshes", (code, key), lambda: packed(read())))


def _without_comments(script: str) -> str:
    """Lines keep their numbers."""
    return _COMMENT_OR_STRING.sub(lambda match: match[1] or " " + "\n" * match[0].count("\n"), script)


def _add_sources(file: Path, script: str, found: dict[Path, bytes]) -> None:
    """The files that a script names, such as includes and CAD models."""
    for name in _GEO_STRING.findall(script):
        other = (file.parent / name[:200]).resolve()
        if other.is_file() and other not in found:
            found[other] = read_bytes(other)
            if other.suffix.lower() == ".geo":
                _add_sources(other, _without_comments(decode(found[other])), found)


def _computes_a_name(script: str) -> bool:
    names = [match["name"] or match["shape"] for match in _STRING_OR_FILE.finditer(script)]
    return any(name and not _GEO_STRING.fullmatch(name.strip("() \t\n")) for name in names)


def _relocated(script: str, file: Path) -> str:
    """The script for a clean copy in another folder, where what it saves overwrites nothing of the user's."""
    folder = f'"{file.parent}/"'

    def anchored(match: re.Match[str]) -> str:
        if not (name := match["name"] or (match["shape"] or "")[1:-1]):
            return match[0]
        path = f'StrChoice(StrCmp(StrSub({name}, 0, 1), "/"), StrCat({folder}, {name}), {name})'
        return f"{match['command']} {path}" if match["command"] else f"ShapeFromFile({path})"

    def own_words(text: str) -> str:
        words = {"CurrentDirectory": folder, "CurrentDir": folder, "CurrentFileName": f'"{file.name}"'}
        return re.sub(r'"[^"]*"|\w+', lambda match: words.get(match[0], match[0]), text)

    # Exit would end gmsh before it has handed over the mesh, and Abort only ends the script.
    script = re.sub(r"\bExit\s*;", "Abort;", script)
    saves = re.split(r"(\b(?:Save|Print)\b[^;\n]*;)", _STRING_OR_FILE.sub(anchored, script))
    return "".join(part if number % 2 else own_words(part) for number, part in enumerate(saves))


def _clean_msh(content: bytes) -> bytes:
    """The file as gmsh itself would have written it: UTF-8 with plain line ends, unless it is binary."""
    header = _HEADER.search(content[:200])
    if header and header[2] == b"1":
        clean = content[header.start() :]
    else:
        clean = "".join(f"{line}\n" for line in map(str.strip, decode(content).split("\n")) if line).encode()
    # Without this check gmsh would run the file as a script.
    if clean.startswith(b"$NOD"):
        raise InputError(
            "it is in gmsh's format 1, which is not read; save it from gmsh in format 2.2 or 4.1"
        )
    if not clean.startswith((b"$MeshFormat", b"$Comments")):
        raise InputError(
            "it does not begin with $MeshFormat; of the formats that end in .msh, only gmsh's is read"
        )
    if b"$EndElements" not in clean:
        raise InputError("it has no complete $Elements section; it may have been cut short")
    return clean


def _run_gmsh(content: bytes, file: Path, parameters: Mapping[str, float]) -> Arrays:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, f"mesh{file.suffix.lower()}")
        source.write_bytes(content)
        request = {"source": str(source), "parameters": parameters}
        header = _HEADER.search(content[:10_000])
        try:
            return read_apart("gmsh", request | {"tags_by_element": bool(header and header[1][:1] == b"2")})
        except InputError as error:
            raise InputError(str(error).replace(str(source), file.name)) from None


def raw_mesh_of(arrays: Arrays) -> RawMesh:
    raw = RawMesh(arrays["tags"], arrays["points"], [])
    raw.notes, raw.warnings = arrays["notes"].tolist(), arrays["warnings"].tolist()
    for key, array in arrays.items():
        match key.split(" ", 3):
            case ["cells", cell_type]:
                raw.blocks.append(CellBlock(cell_type, array, arrays.get(f"curved {cell_type}")))
            case ["group", dim, _, name]:
                raw.groups.setdefault((int(dim), name), []).append(array)
    return raw
