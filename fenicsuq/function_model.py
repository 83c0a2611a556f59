"""A model made of a Python function."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from fenicsuq.errors import InputError, require_count
from fenicsuq.fingerprints import first_release
from fenicsuq.fingerprints.callables import callable_fingerprint
from fenicsuq.fingerprints.digests import combined
from fenicsuq.model import Array, Batch, Curve, Index, Model, Simulator, as_index
from fenicsuq.sampling.inputs import Inputs, from_uniform

_MOST_INPUTS = 10**8  # 800 MB for one sample
_PLAIN_DATA = (bool, int, float, complex, str, bytes, np.ndarray, np.generic, type(None))


class FunctionModel(Model):
    """A model made of any Python function.

    Args:
        f: the function `f(index, xi)`. It gets the index as a tuple, and the inputs as an array (samples,
            dimension). It returns an array (samples,) or (samples, outputs).
        dimension: the number of inputs, or a function of the index that grows with it.
        max_index: the finest index in each direction. By default there is only one level.
        cost: a function that gives the work of one sample on an index, in any unit. By default the work
            doubles with each step in any direction.
        inputs: the distribution of the inputs, which is standard normal by default.
        outputs: a name for each output. By default they are numbered.
        curve: says that the outputs lie along a curve, so that plots can draw a band.
        name: the model's name in results. The default is the name of `f`.
        batch_size: how many samples `f` gets at a time.
    """

    def __init__(
        self,
        f: Callable[[Index, Array], ArrayLike],
        dimension: int | Callable[[Index], int],
        max_index: Sequence[int] | int = (0,),
        cost: Callable[[Index], float] | None = None,
        *,
        inputs: Inputs = Simulator.inputs,
        outputs: Sequence[str] | None = None,
        curve: Curve | None = None,
        name: str | None = None,
        batch_size: int | None = None,
    ):
        if not callable(f) or not (cost is None or callable(cost)):
            raise InputError("f must be a function f(index, xi), and cost a function cost(index)")
        if not isinstance(inputs, Inputs):
            raise InputError("inputs must be NormalInputs(), TruncatedNormalInputs() or UniformInputs()")
        if not isinstance(curve, Curve | None):
            raise InputError(f"curve must be a Curve(x, x_label, y_label), not {curve!r}")
        if batch_size is not None:
            require_count("batch_size", batch_size)
        simulator = _FunctionSimulator(
            f,
            dimension,
            cost,
            [outputs] if isinstance(outputs, str) else outputs,
            batch_size,
            max_index=as_index("max_index", max_index),
            inputs=inputs,
            curve=curve,
            name=name or str(getattr(f, "__name__", "model")).strip("<>"),
        )
        simulator.dimension((0,) * len(simulator.max_index))
        super().__init__(simulator)


@dataclass(eq=False)
class _FunctionSimulator(Simulator):
    _function: Callable[[Index, Array], ArrayLike]
    _dimension: int | Callable[[Index], int]
    _cost: Callable[[Index], float] | None
    _outputs: Sequence[str] | None
    _batch_size: int | None
    _: KW_ONLY
    max_index: Index
    inputs: Inputs
    curve: Curve | None
    name: str

    def dimension(self, index: Index) -> int:
        dimension = self._dimension(index) if callable(self._dimension) else self._dimension
        require_count("dimension", dimension)
        if dimension > _MOST_INPUTS:
            raise InputError(f"{dimension:,} inputs do not fit in memory; the limit is {_MOST_INPUTS:,}")
        return int(dimension)

    def cost(self, index: Index) -> float:
        return self._cost(index) if self._cost else 2.0 ** sum(index)

    def evaluate(self, indices: Sequence[Index], batch: Batch) -> Array:
        outputs = [self._evaluate_one(index, batch.xi) for index in indices]
        if len({values.shape for values in outputs}) > 1:
            counts = [values.shape[1] for values in outputs]
            raise TypeError(f"the indices {list(indices)} gave {counts} outputs; all must give as many")
        return np.array(outputs)

    def _evaluate_one(self, index: Index, xi: Array) -> Array:
        # A copy, so that a function that changes its inputs cannot uncouple the indices.
        values = np.asarray(self._function(index, xi[:, : self.dimension(index)].copy()))
        if values.dtype.kind not in "biuf":
            raise TypeError(f"the function must return real numbers, not {values.dtype}")
        if values.ndim not in (1, 2) or len(values) != len(xi) or not values.size:
            count = len(xi)
            raise TypeError(
                f"the function returned shape {values.shape}, not ({count},) or ({count}, outputs)"
            )
        return values.reshape(len(xi), -1).astype(float, copy=False)

    def fingerprint(self) -> str:
        """The function's code and constants, and its outputs for fixed inputs on the coarsest indices.

        The outputs cover what the code alone does not show, such as a dictionary or a file that it reads.
        """
        coarsest = (0,) * len(self.max_index)
        steps = np.diag(np.minimum(self.max_index, 1)).tolist()
        probe = [self._probe(index) for index in sorted({coarsest, *map(tuple, steps)})]
        released = first_release.of_function_model(self._function)
        # Objects are left to the outputs: a solver's wrapper has folders and counts among its attributes.
        code = callable_fingerprint(self._function, _known_by, released, opens_objects=False)
        return combined(code, probe, self.dimension(coarsest), self.inputs)

    def _probe(self, index: Index) -> list[str]:
        uniform = np.random.default_rng(0).uniform(0.2, 0.8, (2, self.dimension(index)))
        try:
            return [f"{x:.8g}" for x in self._evaluate_one(index, from_uniform(self.inputs, uniform)).flat]
        except Exception:  # The run itself reports a function that fails, with the sample.
            return []

    def output_names(self) -> Sequence[str] | None:
        return self._outputs

    def batch_size(self, index: Index) -> int | None:
        return self._batch_size


def _known_by(value: object) -> object:
    return value if isinstance(value, _PLAIN_DATA) else type(value).__name__
