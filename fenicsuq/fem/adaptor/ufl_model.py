"""A user's UFL forms as a model for the estimators."""

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fenicsuq.errors import InputError, require_choice, require_finite
from fenicsuq.fem.adaptor.drawing import model_fields
from fenicsuq.fem.adaptor.indices import Indices, LoadSteps
from fenicsuq.fem.adaptor.setups import SetUps
from fenicsuq.fem.adaptor.simulator import UFLSimulator
from fenicsuq.fem.adaptor.watch import Watch
from fenicsuq.fem.hierarchy import Hierarchy
from fenicsuq.fem.levels.lock import locked
from fenicsuq.fem.routes import ROUTES
from fenicsuq.fields.member import Field
from fenicsuq.fingerprints.snapshots import users_callables
from fenicsuq.handle import behind
from fenicsuq.model import Curve, Index, Model
from fenicsuq.sampling.inputs import Inputs, NormalInputs, UniformInputs


def ufl_model(
    levels: Hierarchy,
    /,
    *,
    name: str | None = None,
    inputs: Inputs | None = None,
    curve: Curve | None = None,
    notes: Sequence[str] = (),
    cost: Callable[[Index], float] | None = None,
    load_steps: LoadSteps = None,
    route: str = "auto",
    **fields: Field | float,
) -> Callable[[Callable[..., object]], Model]:
    """Make a model of a function that takes a level and the fields, and returns a problem.

    In place of a problem it may return a function that solves for the present fields in its own way and
    returns a dictionary of outputs. An index has the directions of `levels`, then one for each field with
    a list of terms, then one for a list of load steps.

    Args:
        levels: a hierarchy, such as one from `p_hierarchy`.
        name: for results to show; by default the function's.
        inputs: the distribution of the fields' inputs; by default standard normal, as the marginals assume.
        curve: says that the outputs lie along a curve, so that plots can draw a band.
        notes: sentences for every result to carry.
        cost: the work of one sample on an index, in place of the built-in formula.
        load_steps: becomes `level.load_steps`, for load or time steps: a number, a function of the
            index of `levels`, or a list.
        route: "general" or "batched" in place of the automatic choice.
        fields: random fields, random parameters and plain numbers, by the names that the function takes.
    """
    if not isinstance(levels, Hierarchy):
        raise InputError(f"ufl_model needs a hierarchy, such as h_hierarchy(mesh), not {levels!r}")
    require_choice("route", route, ROUTES)
    options = {"name": name, "inputs": inputs, "curve": curve, "notes": notes, "cost": cost}
    _check_options(options | {"load_steps": load_steps})
    inputs = inputs or NormalInputs()
    _check_fields(fields, inputs)
    notes = (notes,) if isinstance(notes, str) else tuple(notes)

    def decorate(function: Callable[..., object]) -> Model:
        _check_arguments(function, fields)
        coarsest = min(behind(levels).sizes.items())[1].base
        random = {key: field for key, field in fields.items() if isinstance(field, Field)}
        constants = {key: number for key, number in fields.items() if not isinstance(number, Field)}
        title = name or str(getattr(function, "__name__", "model"))
        code = [function, *users_callables(list(random.values()))]

        def simulator() -> UFLSimulator:
            drawn = model_fields(random, coarsest)
            indices = Indices(behind(levels), {key: field.steps for key, field in drawn.items()}, load_steps)
            set_ups = SetUps(function, indices, drawn, constants, route, Watch(code))
            return UFLSimulator(set_ups, name=title, inputs=inputs, curve=curve, notes=notes, cost=cost)

        return _UFLModel(simulator)

    return decorate


class _UFLModel(Model):
    """Each run asks once for the simulator. It gets a new one if what the user's code reads has changed."""

    def __init__(self, make: Callable[[], UFLSimulator]):
        self._make, self._latest = make, make()

    @property
    @locked
    def _simulator(self) -> UFLSimulator:  # type: ignore[override]
        if self._latest.set_ups.are_outdated():
            earlier, self._latest = self._latest, self._make()
            self._latest.parameters = earlier.parameters
        return self._latest

    @property
    def name(self) -> str:
        return self._latest.name

    @property
    def max_index(self) -> Index:
        return self._latest.max_index


def _check_options(options: Mapping[str, object]) -> None:
    kinds: dict[str, tuple[Any, str]] = {
        "name": (str, "a string"),
        "inputs": (Inputs, "a distribution such as fq.NormalInputs()"),
        "curve": (Curve, "an fq.Curve"),
        "notes": (Sequence, "a list of sentences"),
        "cost": (Callable, "a function of the index"),
    }
    for option, value in options.items():
        if isinstance(value, Field):
            raise InputError(f"{option} is an option of ufl_model; give the field another name")
        if option in kinds and value is not None and not isinstance(value, kinds[option][0]):
            raise InputError(f"{option} must be {kinds[option][1]}, not {value!r}")


def _check_fields(fields: Mapping[str, object], inputs: Inputs) -> None:
    for name, field in fields.items():
        if isinstance(field, numbers.Real):
            require_finite(name, field)
        elif not isinstance(field, Field):
            raise InputError(
                f"{name} must be a RandomField, SPDEField, RandomParameter or number, not {field!r}"
            )
        elif behind(field).needs_normal_inputs and inputs != NormalInputs():
            raise InputError(f"the field {name} needs normal inputs, not {inputs}")
        elif behind(field).is_scalar and isinstance(inputs, UniformInputs):
            raise InputError(
                f"UniformInputs would change the distribution of the parameter {name}; leave out inputs=, "
                "and for a uniform parameter write RandomParameter(scipy.stats.uniform(low, width))"
            )
    if isinstance(inputs, UniformInputs) and inputs.low != -inputs.high:
        raise InputError(
            f"the inputs of a field must be centred on zero, not from {inputs.low:g} to {inputs.high:g}; "
            "write UniformInputs(-1, 1), or UniformInputs(-3**0.5, 3**0.5) for a variance of 1"
        )


def _check_arguments(function: Callable[..., object], fields: Mapping[str, object]) -> None:
    try:
        inspect.signature(function).bind(None, **fields)
    except TypeError as error:
        wanted = ", ".join(["level", *fields])
        raise InputError(f"the model's function must take the arguments ({wanted}): {error}") from None
