"""What a user asks of an estimate, checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from fenicsuq.errors import InputError, require_choice, require_count, require_positive
from fenicsuq.estimators.index_sets import FullTensor, HyperbolicCross, IndexSet, TotalDegree, is_within
from fenicsuq.estimators.targets import Target
from fenicsuq.estimators.terms import Layout
from fenicsuq.handle import behind
from fenicsuq.model import Array, Index, as_index
from fenicsuq.sampling.lattice import Lattice
from fenicsuq.sampling.points import RANDOM_POINTS, PointSet
from fenicsuq.sampling.sobol import Sobol

type Points = str | Lattice | Sobol | None

METHODS = ("mc", "qmc", "mlmc", "mlqmc", "mimc", "miqmc", "adaptive-mimc", "adaptive-miqmc")
_RULES: dict[str, Callable[[], Lattice | Sobol]] = {
    "lattice": Lattice,
    "tent": lambda: Lattice(tent=True),
    "sobol": Sobol,
    "sobol2": lambda: Sobol(interlacing=2),
    "sobol3": lambda: Sobol(interlacing=3),
}
POINT_SETS = ("random", *_RULES)
INDEX_SETS = {"total-degree": TotalDegree, "full-tensor": FullTensor, "hyperbolic-cross": HyperbolicCross}
DEFAULT_SHIFTS = 16
ATTAINABLE_SAMPLES = 1e12


@dataclass(frozen=True)
class Settings:
    """The arguments of `estimate` that decide its result; see there."""

    method: str
    points: str
    shifts: int
    seed: int = 0
    tol: float | None = None
    rtol: float | None = None
    target: Target | None = None
    index: Index | None = None
    samples: int | None = None
    index_set: IndexSet | None = None
    growth: float = 1.2
    continuation: float = 2.0
    warmup: int | None = None
    cost: Callable[[Index], float] | Literal["measured", "user"] | None = None
    """'user' stands for a function, once the run is over."""
    max_seconds: float | None = None
    max_samples: int | None = None
    skip_failures: bool = False
    may_take_diagonal: bool = False
    """No method was named, so an adaptive run may leave its set for the diagonal where that is cheaper."""
    extrapolates: bool = False
    """Whether the answer includes the part of the bias that is known well, unless `index` is sought."""
    control_variate: bool = False
    """Whether the quadratic control variate may serve the terms on which it pays."""
    ignored: tuple[str, ...] = ()
    """The arguments that were given, but cannot act on these points."""

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_count("seed", self.seed, least=0)
        for name in ("tol", "rtol", "max_seconds"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
        for name in ("samples", "warmup", "max_samples"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least=1 if name == "samples" else 2)
        if (self.samples or 0) > ATTAINABLE_SAMPLES:
            raise InputError(
                f"{self.samples:.0e} samples cannot be taken; the limit is {ATTAINABLE_SAMPLES:.0e}"
            )
        for name in ("growth", "continuation"):
            _require_factor(name, getattr(self, name))
        if not (self.cost in (None, "measured", "user") or callable(self.cost)):
            raise InputError(f"cost must be a function of the index or 'measured', not {self.cost!r}")
        if not isinstance(self.target, Target | None):
            raise InputError(f"target must be StandardDeviation() or Exceedance(limit), not {self.target!r}")
        if self.has_tolerance == (self.samples is not None):
            raise InputError("give either a tolerance (tol or rtol) or a fixed number of samples")
        if self.index_set is not None and self.method not in ("mimc", "miqmc"):
            raise InputError(f"index_set goes with the methods mimc and miqmc, not with {self.method}")

    @property
    def has_tolerance(self) -> bool:
        return self.tol is not None or self.rtol is not None

    @property
    def has_limit(self) -> bool:
        return self.max_seconds is not None or self.max_samples is not None

    @property
    def adaptive(self) -> bool:
        return self.method.startswith("adaptive")

    def tolerance(self, value: Array) -> Array:
        """The error allowed on each output: the looser of the absolute and the relative tolerance."""
        return np.maximum(self.tol or 0.0, (self.rtol or 0.0) * np.abs(value))

    def goal(self, value: Array) -> Array:
        """The tolerance, kept so far above zero that one can divide by its square."""
        return np.maximum(self.tolerance(value), 1e-140)

    def furthest(self, value: Array, error: Array) -> int:
        """The output that is furthest from its tolerance, and so drives the plan."""
        return int(np.argmax(error / self.goal(value)))

    def layout(self, max_index: Index) -> Layout:
        return Layout(self.index or max_index, "mi" in self.method, self.method in ("mc", "qmc"))


def point_set(points: str | Lattice | Sobol) -> PointSet:
    if isinstance(points, Lattice | Sobol):
        return behind(points)
    require_choice("point set", points, POINT_SETS)
    return RANDOM_POINTS if points == "random" else behind(_RULES[points]())


def choose_sampling(
    method: str | None,
    points: Points,
    shifts: int | None,
    growth: float | None,
    max_index: Index,
    control_variate: bool | None = None,
    extrapolate: bool | None = None,
    stored: Settings | None = None,
) -> tuple[PointSet, dict[str, Any]]:
    """The point set, and the settings of the sampling.

    Whatever is None takes its value from the `stored` run that is being resumed, or else its one default.
    """
    for name, wish in ("control_variate", control_variate), ("extrapolate", extrapolate):
        if not isinstance(wish, bool | np.bool_ | None):
            raise InputError(f"{name} must be True or False, not {wish!r}")
    if shifts is not None:
        require_count("shifts", shifts, least=2)
    if growth is not None:
        _require_factor("growth", growth)
    if method is None:
        method = "mlqmc" if len(max_index) == 1 else "adaptive-miqmc"
    usual = Settings(method, "tent" if "qmc" in str(method) else "random", DEFAULT_SHIFTS, samples=1)
    usual = replace(usual, control_variate=True, extrapolates=True)
    if stored and stored.method == method:
        usual = stored if stored.points in POINT_SETS else replace(stored, points=usual.points)

    rule = point_set(usual.points if points is None else points)
    is_random = rule is RANDOM_POINTS
    count = 1 if is_random else shifts or (usual.shifts if usual.shifts > 1 else DEFAULT_SHIFTS)
    factor = 2.0 if rule.higher_order else growth or usual.growth
    # The control variate needs mirrored points, and enough shifts to fit its multiple.
    can_control = rule.mirrored_inputs > 0 and count >= DEFAULT_SHIFTS
    is_ignored = {
        "shifts": shifts and is_random,
        "growth": growth and (is_random or growth != factor),
        "control_variate": control_variate and not can_control,
    }
    return rule, {
        "method": method,
        "points": rule.description,
        "shifts": count,
        "growth": factor,
        "control_variate": can_control
        and bool(usual.control_variate if control_variate is None else control_variate),
        "extrapolates": bool(usual.extrapolates if extrapolate is None else extrapolate),
        "ignored": tuple(name for name, is_so in is_ignored.items() if is_so),
    }


def _require_factor(name: str, value: float) -> None:
    require_positive(name, value)
    if value <= 1:
        raise InputError(f"{name} must be above 1, not {value}")


def choose_index(index: Sequence[int] | int, max_index: Index) -> Index:
    chosen = as_index("index", index)
    if len(chosen) != len(max_index) or not is_within(chosen, max_index):
        raise InputError(
            f"the model has no index {chosen}; they run from {(0,) * len(max_index)} to {max_index}"
        )
    return chosen


def choose_index_set(index_set: IndexSet | str | None, max_index: Index) -> IndexSet | None:
    if index_set is not None and not isinstance(index_set, IndexSet):
        require_choice("index set", index_set, INDEX_SETS)
        return INDEX_SETS[index_set]()
    if index_set and index_set.weights and len(index_set.weights) != len(max_index):
        raise InputError(f"the index set needs one weight for each of the {len(max_index)} directions")
    return index_set
