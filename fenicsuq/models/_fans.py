"""Meshes for collapse: fans of cells around the corner at which slip lines begin, as in Prandtl's field.

A slip line is a thin band, and cells that lie along it resolve it with a fraction of the unknowns.
Points are complex numbers here.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

import fenicsuq as fq

type Ray = tuple[np.ndarray, np.ndarray]
"""Its vertices after the origin, and for each a rising number by which it finds its neighbours."""

# The vertices of a slope's ray, as shares of its length, where the soil is likely to slip and elsewhere.
_CLOSE = np.array([0.03, 0.12, 0.27, 0.44, 0.62, 0.81, 1.0])
_APART = np.array([0.08, 0.44, 1.0])
_CLOSE_RAYS = 5
_BENDS = np.radians([25, 18, 12, 6, 0])

# Those of a footing's ray, as shares of the way to the edge of Prandtl's mechanism.
_RINGS = np.array([0.008, 0.08, 0.45, 1.0, 1.4])


def _fan(rays: Sequence[Ray]) -> np.ndarray:
    """(cells, 3): the strips between rays from the origin, as triangles that all turn one way."""
    triangles = []
    for (left, left_rings), (right, right_rings) in pairwise(rays):
        triangles.append((0j, left[0], right[0]))
        i = j = 0
        while i + j < len(left) + len(right) - 2:
            ahead = [
                rings[k] + rings[k + 1] if k + 1 < len(rings) else math.inf
                for rings, k in ((left_rings, i), (right_rings, j))
            ]
            if ahead[0] == ahead[1]:
                ahead = [abs(left[i + 1] - right[j]), abs(left[i] - right[j + 1])]
            on_left = bool(ahead[0] < ahead[1])
            triangles.append((right[j], left[i], left[i + 1] if on_left else right[j + 1]))
            i, j = i + on_left, j + (not on_left)
    return np.array(triangles)


def _is_folded(triangles: np.ndarray) -> bool:
    turns = ((triangles[:, 2] - triangles[:, 0]) / (triangles[:, 1] - triangles[:, 0])).imag
    return bool(turns.min() * turns.max() <= 0)


def _ends(corners: Sequence[complex], step: float) -> list[complex]:
    """Points on a polygon after its first corner, at most `step` degrees apart as seen from the origin."""
    points = []
    for start, end in pairwise(corners):
        angle = np.angle(end / start)
        count = math.ceil(abs(math.degrees(angle)) / step - 1e-9)
        for turned in angle * np.arange(1, count + 1) / count:
            near, far = abs(start) * math.sin(turned), abs(end) * math.sin(angle - turned)
            points.append(start + near / (near + far) * (end - start))
    return points


def _joined(triangles: np.ndarray, base: float, sides: Sequence[float], **cell_groups: np.ndarray) -> fq.Mesh:
    size = np.abs(triangles).max()
    _, first, cells = np.unique(np.round(triangles / size, 11), return_index=True, return_inverse=True)
    points = triangles.ravel()[first]
    plain = fq.Mesh(np.column_stack([points.real, points.imag]), cells.reshape(-1, 3), "triangle")
    facets = plain.facets_in("boundary")
    x, y = plain.points[facets].mean(axis=1).T
    on_base, on_sides = abs(y - base) < 1e-9 * size, (abs(x[:, None] - sides) < 1e-9 * size).any(axis=1)
    groups = {"base": facets[on_base], "sides": facets[on_sides]}
    return fq.Mesh(plain.points, plain.cells, "triangle", cell_groups=cell_groups, facet_groups=groups)


def slope_mesh(height: float, angle: float, depth: float, margin: float, *, slips_deep: bool) -> fq.Mesh:
    """A slope that rises to the right from its toe, at the origin. Its rays bend as slip lines do."""
    crest = complex(height / math.tan(math.radians(angle)), height)
    behind, gap = [0.0], 0.1 * height
    while behind[-1] + 1.5 * gap < margin:
        behind, gap = [*behind, behind[-1] + gap], 1.6 * gap
    right = crest.real + margin
    corners = [complex(right, height), complex(right, -depth)]
    corners += [complex(-margin, -depth), complex(-margin, 0)] if depth else []
    ends = np.array([*(crest + np.array(behind)), corners[0], *_ends(corners, 25 if slips_deep else 40)])
    rings = [_CLOSE if slips_deep or number < _CLOSE_RAYS else _APART for number in range(len(ends))]
    chords = np.unwrap(np.angle(ends))
    room = np.minimum(3 * (chords[0] - chords), 0.9 * (chords + (0.3 if depth else 0)))
    for most in _BENDS:
        rays = zip(ends, rings, np.clip(room, 0, most), strict=True)
        triangles = _fan([(end * t * np.exp(-1j * bend * (1 - t)), t) for end, t, bend in rays])
        if not _is_folded(triangles):
            break
    return _joined(triangles, -depth, [-margin, right])


def footing_mesh(width: float, friction_angle: float) -> fq.Mesh:
    """Level ground at y = 0, and on it the cells "footing", centred on x = 0. Each edge has a fan."""
    phi = math.radians(friction_angle)
    wedge, growth = math.pi / 4 + phi / 2, math.tan(phi)

    # Prandtl's mechanism, seen from the right edge: a wedge, a logarithmic spiral and a second wedge.
    spiral = np.linspace(0, math.pi / 2, 5)
    outline = list(-width / 2 / math.cos(wedge) * np.exp(growth * spiral + 1j * (wedge + spiral)))
    toe = complex(2 * outline[-1].real, 0)
    outline = [-width / 2 + 0j, (outline[0] - width / 2) / 2, *outline, (outline[-1] + toe) / 2, toe]
    reach, depth = 2 * toe.real, 2.5 * -min(point.imag for point in outline)

    rays: list[Ray] = []
    for point in outline:
        limits = [(-width / 2, point.real), (reach, point.real), (-depth, point.imag)]
        last = min(side / along for side, along in limits if side * along > 0)
        rings = np.r_[_RINGS[0.87 * last > _RINGS], last]
        rays.append((point * rings, rings))
    half = list(_fan(rays))
    for (before, _), (after, _) in pairwise(rays):  # the corners of the ground that lie between two rays
        for corner in (complex(-width / 2, -depth), complex(reach, -depth)):
            if (corner / before[-1]).imag > 1e-9 and (after[-1] / corner).imag > 1e-9:
                half.append([before[-1], corner, after[-1]])
    top, underside = complex(-width / 2, width / 2), [0j, *rays[0][0]]
    block = [[top, 0.5j * width, 0j], *([top, near, far] for near, far in pairwise(underside))]

    right = np.array([*block, *half]) + width / 2
    in_block = np.arange(len(block))
    sides = [-reach - width / 2, reach + width / 2]
    return _joined(np.r_[right, -right.conj()], -depth, sides, footing=np.r_[in_block, len(right) + in_block])
