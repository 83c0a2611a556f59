"""Randomly shifted extensible rank-1 lattices."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache, lru_cache, partial
from os import PathLike

import numpy as np
from numpy.typing import NDArray

from fenicsuq.cache import digest
from fenicsuq.errors import InputError, require_count
from fenicsuq.handle import Handle
from fenicsuq.sampling.generating_vector import check_generating_vector, read_generating_vector
from fenicsuq.sampling.points import Bits, PointSet, Stream, pad_with_random, qmcpy_table, to_open_cube

_USUAL_POINTS = 2**20  # Kuo's vector is built for up to so many
_REVERSED_BYTES = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], dtype=np.uint8)


@dataclass(frozen=True)
class Lattice(Handle[PointSet]):
    """A lattice sequence in base 2 (Blondeel et al. 2020, equation 15).

    Args:
        generating_vector: odd integers, or a file of them. The default is Kuo's vector, of 9125 dimensions.
        tent: fold every coordinate by 1 - |2x - 1|, which is of higher order for smooth integrands.
        max_points: how many points the vector was built for. After that many, the rule starts over under new
            shifts. By default it is what the header of the file says, or else 2^20.
    """

    generating_vector: Sequence[int] | str | PathLike[str] | None = None
    _: KW_ONLY
    tent: bool = False
    max_points: int | None = None

    def __post_init__(self) -> None:
        asked, built_for = self.max_points, None
        if asked is not None:
            require_count("max_points", asked, least=2)
            if asked & (asked - 1):
                raise InputError(f"max_points must be a power of two, not {asked}")
        if self.generating_vector is None:
            vector = _kuo_vector()
        elif isinstance(self.generating_vector, str | PathLike):
            vector, built_for = read_generating_vector(self.generating_vector)
        else:
            vector = check_generating_vector(self.generating_vector, "the generating vector")
        if asked and built_for and asked > built_for:
            message = f"{self.generating_vector} was built for {built_for} points, but max_points is {asked}"
            warnings.warn(message, stacklevel=3)
        most = asked or built_for or _USUAL_POINTS
        name = "tent" if self.tent else "lattice"
        if self.generating_vector is not None or most != _USUAL_POINTS:
            # Stores know a rule by its vector and by what was asked for, so a header stays out of its name.
            name += f" (vector {digest(vector, asked or _USUAL_POINTS)[:12]})"
        uniform = partial(_uniform, vector, most, self.tent)
        object.__setattr__(self, "max_points", most)
        object.__setattr__(self, "_inner", PointSet(name, uniform, self.tent, self.tent * len(vector)))


def _uniform(
    vector: Bits, max_points: int, tent: bool, stream: Stream, samples: range, dimension: int
) -> NDArray[np.float64]:
    vector = vector[:dimension]
    numbers, shifts = stream.numbers_and_shifts(samples)
    laps, numbers = np.divmod(numbers, np.uint64(max_points))
    bits = _radical_inverse(numbers)[:, None] * vector
    for lap in range(int(laps[0]), int(laps[-1]) + 1):
        rows = slice(*np.searchsorted(laps, [lap, lap + 1]))
        bits[rows] += _random_shifts(stream, lap, len(vector))[shifts[rows]]
    points = to_open_cube(pad_with_random(bits, stream, samples, dimension))
    if tent:
        np.minimum(points, 1 - points, out=points)
        points *= 2
    return points


@cache
def _kuo_vector() -> Bits:
    return np.array(qmcpy_table("lattice/generating_vectors/kuo.lattice-33002-1024-1048576.9125.npy"))


@lru_cache(maxsize=64)
def _random_shifts(stream: Stream, lap: int, dimension: int) -> Bits:
    return stream.randomisation(lap, (stream.shifts, dimension))


def _radical_inverse(numbers: Bits) -> Bits:
    return _REVERSED_BYTES[numbers.view(np.uint8)].view(np.uint64).byteswap()
