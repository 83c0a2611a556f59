"""Where a term is solved: at its samples, or near the centre of their law for the control variate."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fenicsuq.sampling.inputs import Inputs, centre_and_spread
from fenicsuq.sampling.points import Stream

type Array = NDArray[np.float64]
type SampleInputs = Callable[[range], Array]

STEPS = (2.0**-3, 2.0**-6, 2.0**-9)
"""Those that the step test tries. A long one sees more of the higher terms, and a short one more noise."""

TESTED_PAIRS = 8

_SUMS = np.kron([[1, 0], [0, 1], [1, 1], [1, -1]], np.eye(TESTED_PAIRS))
_TESTED = np.vstack([0 * _SUMS[:1], np.kron(np.outer(STEPS, [1, -1]).reshape(-1, 1), _SUMS)])
"""Each point of the step test, as a sum of the term's first samples."""

_TURNS = 3


class _Stored(NamedTuple):
    key: str
    step: float
    size: int


class Design(_Stored):
    """A sequence of inputs; this one is a term's own samples. It is the tuple that a store holds."""

    KEY: ClassVar[str] = ""

    def __new__(cls, step: float = 0.0, size: int = 0) -> Self:
        return super().__new__(cls, cls.KEY, step, size)

    def __getnewargs__(self) -> tuple[float, int]:
        return self.step, self.size

    def inputs(self, rows: range, law: Inputs, stream: Stream, samples: SampleInputs) -> Array:
        """(rows, dimension). `samples` gives the inputs of the term's own samples."""
        return samples(rows)


class StepTest(Design):
    """The centre, and then for each step and each sign a, b, a + b and a - b, for pairs of samples."""

    KEY = "trial"

    def inputs(self, rows: range, law: Inputs, stream: Stream, samples: SampleInputs) -> Array:
        centre, _ = centre_and_spread(law)
        return centre + _TESTED[rows.start : rows.stop] @ (samples(range(2 * TESTED_PAIRS)) - centre)


class ScaledSamples(Design):
    """Each of the term's samples, scaled towards the centre by the factor `step`."""

    KEY = "shadow"

    def inputs(self, rows: range, law: Inputs, stream: Stream, samples: SampleInputs) -> Array:
        centre, _ = centre_and_spread(law)
        return centre + self.step * (samples(rows) - centre)


class Cubature(Design):
    """`size` points whose mean is that of all scaled samples, if the output is a cubic polynomial.

    They are both ends of each axis at the radius sqrt(dimension), a rule of degree 3 (Stroud 1957). It is
    turned at random, so that its points look like samples and no one input is far out.
    """

    KEY = "rule"

    def inputs(self, rows: range, law: Inputs, stream: Stream, samples: SampleInputs) -> Array:
        from scipy.fft import dct

        dimension, (centre, spread) = self.size // 2, centre_and_spread(law)
        axes, ends = np.divmod(np.arange(rows.start, rows.stop), 2)
        points = np.zeros((len(rows), dimension))
        points[np.arange(len(rows)), axes] = (1 - 2 * ends) * np.sqrt(dimension)
        for signs in np.where(stream.turns((_TURNS, dimension)) >> np.uint64(63), -1.0, 1.0):
            points = dct(points * signs, norm="ortho")
        return centre + self.step * spread * points


OWN_SAMPLES = Design()
STEP_TEST = StepTest(0.0, len(_TESTED))


def stored_design(key: str = "", step: float = 0.0, size: int = 0) -> Design:
    return {kind.KEY: kind for kind in (Design, StepTest, ScaledSamples, Cubature)}[key](step, size)


def even_parts(tested: Array) -> Array:
    """(steps, 4, pairs, outputs): the even part at a, b, a + b and a - b, less the value at the centre."""
    return (tested[1:] - tested[0]).reshape(len(STEPS), 2, 4, TESTED_PAIRS, -1).mean(axis=1)
