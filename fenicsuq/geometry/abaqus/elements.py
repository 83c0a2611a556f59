"""What the name of an Abaqus element says of its shape, and how its nodes and faces are numbered."""

import re

from fenicsuq.errors import InputError

# A name is a family, a number of nodes and a variant.
_FAMILIES = {
    3: r"(?:D?C|DCC|AC|EC|EMC|Q|COH|GK)3D|SC|CSS",
    2: r"CPEG?|CPS|(?:D?C|DCC|CG|AC|COH|GK)AX|(?:DCC?|AC|EMC|COH)2D|GKP[ES]|(?:SF)?M3D|R3D|D?S|STRI",
    1: r"(?:T[23]|DCC?1|AC1|R2|RB[23])D|RAX",
}
_BEAM = r"(?:B|PIPE|ELBOW)[23](\d)|[SM]G?AX(\d)"
_WITHOUT_SHAPE = (
    r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|JOINT|DCOUP|D?GAP|ITT|ITS|IRS|ISL|A?CIN|PC3D|PD3D|PSI|FRAME"
    r"|F2D|FAX|F3D[34]|FLINK|DRAG|ASI|MATRIX|Z\d|D$"
)
SHAPES = {
    1: {2: "interval", 3: "interval"},
    2: dict.fromkeys([3, 6], "triangle") | dict.fromkeys([4, 8, 9], "quadrilateral"),
    3: {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid", 6: "prism", 15: "prism"}
    | dict.fromkeys([8, 20, 27], "hexahedron"),
}
"""Dimension -> number of nodes -> type of cell."""

FACES = {
    "interval": "1 2",
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "123 142 243 341",
    "pyramid": "1243 152 253 354 451",
    "prism": "123 465 1245 2356 3164",
    "hexahedron": "1243 5867 1526 2637 3748 4815",
}
"""The nodes of the faces S1, S2 and so on, counted from 1. Those of a quadrilateral form a Z."""

MAY_BE_FLAT = re.compile(r"COH|GK|V?U\d")
"""Cohesive elements and gaskets, and a user's own, which are often of these kinds."""


def dimension_and_size(name: str) -> tuple[int, int] | None:
    """The dimension and the number of nodes. None for masses, springs and the like, which fill no space."""
    if re.match(_WITHOUT_SHAPE, name):
        return None
    if beam := re.match(_BEAM, name):
        return 1, 3 if "2" in beam.groups() else 2
    for dim, family in _FAMILIES.items():
        match = re.match(rf"(?:{family})(\d+)", name.replace("STRI65", "STRI6"))
        if match and int(match[1]) in SHAPES[dim]:
            return dim, int(match[1])
    raise InputError(f"the shape of its elements of type {name} is not known; name a standard type instead")


def in_vtk_order(dim: int, nodes: list[int]) -> list[int]:
    if (dim, len(nodes)) == (1, 3):
        return [nodes[0], nodes[2], nodes[1]]
    return nodes[:20] + [nodes[n] for n in (26, 24, 23, 25, 21, 22, 20)] if len(nodes) == 27 else nodes
