"""Sobol' sequences: digitally shifted, scrambled and interlaced."""

from dataclasses import KW_ONLY, dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from fenicsuq.errors import InputError
from fenicsuq.handle import Handle
from fenicsuq.sampling.points import Bits, PointSet, Stream, pad_with_random, qmcpy_table, to_open_cube

_COLUMNS = 32  # of each generating matrix in Joe and Kuo's table
_ONE = np.uint64(1)


@dataclass(frozen=True)
class Sobol(Handle[PointSet]):
    """Joe and Kuo's Sobol' sequence under a random digital shift (Blondeel et al. 2021, section 3.3.2).

    Args:
        interlacing: 2 or 3 weave that many coordinates into one, for a higher order on smooth integrands.
        scramble: also scramble the digits, by random lower triangular matrices (Matousek 1998).
    """

    interlacing: int = 1
    _: KW_ONLY
    scramble: bool = False

    def __post_init__(self) -> None:
        if self.interlacing not in (1, 2, 3):
            raise InputError(f"interlacing must be 1, 2 or 3, not {self.interlacing!r}")
        higher_order = self.interlacing > 1
        name = f"sobol{self.interlacing if higher_order else ''}{' (scrambled)' if self.scramble else ''}"
        object.__setattr__(self, "_inner", PointSet(name, partial(_uniform, self), higher_order))


def _uniform(rule: Sobol, stream: Stream, samples: range, dimension: int) -> NDArray[np.float64]:
    numbers, shifts = stream.numbers_and_shifts(samples)
    if numbers[-1] >> _COLUMNS:
        raise InputError(f"a Sobol' sequence has 2^{_COLUMNS} points; use more shifts, or a lattice")
    columns, digital_shifts = _randomised_net(rule, stream, dimension)
    bits = digital_shifts[shifts]
    for digit in range(int(numbers[-1]).bit_length()):
        rows = np.flatnonzero(numbers >> np.uint64(digit) & _ONE)
        bits[rows] ^= columns[digit, shifts[rows] if rule.scramble else 0]
    return to_open_cube(pad_with_random(bits, stream, samples, dimension))


@lru_cache(maxsize=32)
def _randomised_net(rule: Sobol, stream: Stream, dimension: int) -> tuple[Bits, Bits]:
    """Columns of the generating matrices, (digits, shifts or 1, dimension), and the shifts."""
    table = qmcpy_table("digital_net_b2/generating_matrices/joe_kuo.6.21201.npy")
    dimension = min(dimension, len(table) // rule.interlacing)
    columns = np.array(table[: dimension * rule.interlacing].T[:, None, :]) << np.uint64(64 - _COLUMNS)
    if rule.scramble:
        columns = _scramble(columns, stream.randomisation(1, (_COLUMNS, stream.shifts, columns.shape[-1])))
    return _interlace(columns, rule.interlacing), stream.randomisation(0, (stream.shifts, dimension))


def _scramble(columns: Bits, random: Bits) -> Bits:
    """Each digit of a coordinate flips itself and a random choice of the later digits."""
    scrambled = np.zeros((len(columns), *random.shape[1:]), dtype=np.uint64)
    for digit in range(_COLUMNS):
        flips = (random[digit] | _ONE << np.uint64(63)) >> np.uint64(digit)
        scrambled ^= (columns >> np.uint64(63 - digit) & _ONE) * flips
    return scrambled


def _interlace(columns: Bits, order: int) -> Bits:
    if order == 1:
        return columns
    woven = np.zeros_like(columns[..., ::order])
    for place in range(64):
        digit, strand = divmod(place, order)
        woven |= (columns[..., strand::order] >> np.uint64(63 - digit) & _ONE) << np.uint64(63 - place)
    return woven
