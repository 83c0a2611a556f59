"""Realisations, and fields of means and standard deviations, for ParaView."""

import re
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from fenicsuq.errors import InputError, require_count
from fenicsuq.fem.adaptor.analysed import HasFailure, HasMaps
from fenicsuq.fem.adaptor.simulator import UFLSimulator
from fenicsuq.fem.adaptor.vtu import point_numbers, reference_nodes, write_vtu
from fenicsuq.fem.expressions.outputs import entry_names
from fenicsuq.fem.expressions.points import PointValues
from fenicsuq.fem.levels.built import BuiltLevel
from fenicsuq.fem.levels.compilation import compile_expression
from fenicsuq.fem.levels.discretisation import quadrature_rule
from fenicsuq.fem.levels.dolfinx_mesh import DolfinxMesh
from fenicsuq.fem.levels.lock import locked
from fenicsuq.files import require_no_store
from fenicsuq.handle import Handle, behind
from fenicsuq.model import Array, Batch, Index, Model, as_index, simulator_of
from fenicsuq.sampling.inputs import from_uniform

type Picture = dict[tuple[str, bool], Array]
"""A name, and whether its values lie at nodes and not on cells -> the values."""

_MOST_UNKNOWNS_UNASKED = 100_000  # for a default level that is solved within seconds


@locked
def write_fields(
    path: str | PathLike[str],
    model: Model,
    result: Any = None,
    *,
    index: Index | int | None = None,
    realisations: int = 1,
    samples: int = 0,
    seed: int = 0,
) -> list[Path]:
    """Write the random fields and the solution as `path`.vtu, and return the paths of all files.

    Under mpirun, rank 0 alone does the work.

    Args:
        path: of the first file; ".vtu" is added.
        model: one made by `ufl_model`.
        result: of `estimate`. Each output that is a whole field gets a further file, with the estimated
            mean and standard deviation and their errors. With the result of `probability`, the one file
            holds the most likely failure, and with that of `sensitivity` the maps of correlation.
        index: the level; by default the finest that `result` used, or else one of moderate size.
        realisations: how many to write.
        samples: add the mean and standard deviation of this many samples on that one level.
        seed: of the realisations and the samples.
    """
    simulator = simulator_of(model)
    if not isinstance(simulator, UFLSimulator):
        raise InputError(f"write_fields needs a model made by ufl_model; {model.name!r} has no mesh to write")
    if isinstance(result, Handle) and isinstance(behind(result), HasFailure | HasMaps):
        if (index, realisations, samples, seed) != (None, 1, 0, 0):
            raise InputError("with the result of an analysis, give no index, realisations, samples or seed")
        return [_write_analysis(Path(f"{str(path).removesuffix('.vtu')}.vtu"), simulator, result)]
    require_count("realisations", realisations, least=0)
    require_count("samples", samples, least=2 if samples else 0)
    require_count("seed", seed, least=0)
    if result is not None and list(result.outputs) != list(simulator.output_names()):
        raise InputError(f"the result has other outputs than {model.name}, so it is not that model's")
    index = _usual_index(simulator, result) if index is None else as_index("index", index)
    simulator.indices.of_level(index)  # refuses one that the model lacks

    stem = Path(str(path).removesuffix(".vtu"))
    files: dict[Path, str | None] = {Path(f"{stem}.vtu"): None} if realisations or samples else {}
    whole_fields = {} if result is None else simulator.set_ups.coarsest.whole_fields()
    files |= {Path(f"{stem}_{re.sub(r'\W+', '_', name)}.vtu"): name for name in whole_fields}
    if not files:
        raise InputError("there is nothing to write: ask for realisations or samples")
    for file in files:  # on every rank, and before any is written
        require_no_store(file)
    for file, name in files.items() if MPI.COMM_WORLD.rank == 0 else ():
        if name is None:
            _write_samples(file, simulator, index, realisations, samples, seed)
        else:
            _write_estimate(file, name, whole_fields[name], result)
    return list(files)


def _usual_index(model: UFLSimulator, result: Any) -> Index:
    if not model.indices.levels.is_shared((0,)):  # only its finest level has a mesh
        return model.max_index
    if result is not None and result.indices:
        return max((row.index for row in result.indices), key=lambda index: (model.dofs(index), index))
    diagonal = [tuple(np.minimum(step, model.max_index).tolist()) for step in range(max(model.max_index) + 1)]
    return max(diagonal[:1] + [index for index in diagonal if model.dofs(index) <= _MOST_UNKNOWNS_UNASKED])


def _write_samples(
    file: Path, model: UFLSimulator, index: Index, shown: int, samples: int, seed: int
) -> None:
    written: Picture = {}
    means: Picture = {}
    squares: Picture = {}
    batches = (_one_sample(model, index, [seed, number]) for number in range(max(shown, samples)))
    for number, picture in enumerate(_pictures(model, index, batches), start=1):
        for (name, is_nodal), values in picture.items():
            if number <= shown:
                written[f"{name} {number}" if shown > 1 else name, is_nodal] = values
            if number <= samples:  # Welford (1962)
                change = values - means.get((name, is_nodal), 0.0)
                means[name, is_nodal] = values - change * (1 - 1 / number)
                squares[name, is_nodal] = squares.get((name, is_nodal), 0.0) + change**2 * (1 - 1 / number)
    for name, is_nodal in means:
        written[f"{name} mean", is_nodal] = means[name, is_nodal]
        written[f"{name} std", is_nodal] = np.sqrt(squares[name, is_nodal] / (samples - 1))
    _write_picture(file, model, index, written)


def _write_analysis(file: Path, model: UFLSimulator, result: Any) -> Path:
    if result.output not in model.output_names():
        raise InputError(f"{model.name} has no output {result.output!r}, so the result is not that model's")
    answer: HasFailure | HasMaps = behind(result)
    if isinstance(answer, HasMaps):
        maps = answer.maps()
        written = {(f"correlation of {name}", False): values for name, values in maps.values.items()}
        if MPI.COMM_WORLD.rank == 0:
            _write_picture(file, model, maps.level, written)
        return file
    level = answer.failure().level
    index = level if model.indices.levels.is_shared(model.indices.of_level(level)) else model.max_index
    batch = answer.plan.failing_sample(model, index)
    if MPI.COMM_WORLD.rank == 0:
        _write_picture(file, model, index, next(_pictures(model, index, [batch])))
    return file


def _write_picture(file: Path, model: UFLSimulator, index: Index, written: Picture) -> None:
    at_nodes = {name: values for (name, is_nodal), values in written.items() if is_nodal}
    on_cells = {name: values for (name, is_nodal), values in written.items() if not is_nodal}
    level = model.set_ups.at(index).level
    write_vtu(file, level.groups, level.space, at_nodes, on_cells)


def _one_sample(model: UFLSimulator, index: Index, key: list[int]) -> Batch:
    uniform = np.random.default_rng([*key, 0]).uniform(2.0**-53, 1, (1, model.dimension(index)))
    return Batch(from_uniform(model.inputs, uniform), lambda _: np.random.default_rng([*key, 1]))


def _pictures(model: UFLSimulator, index: Index, batches: Iterable[Batch]) -> Iterator[Picture]:
    set_up = model.set_ups.at(index)
    plotter = _Plotter(set_up.level)
    for batch in batches:
        (values,) = model.draw([index], batch)
        fields = {name: array for name, array in values.items() if not set_up.level.fields[name].is_scalar}
        if any(array.shape[1] != len(set_up.level.cell_numbers) for array in fields.values()):
            raise InputError(f"index {index} has no mesh of its own to write; choose {model.max_index}")
        solution = set_up.solver.show(values)
        set_up.level.fields.assign(values, 0)
        picture = dict(plotter.field(name, array[0]) for name, array in fields.items())
        yield picture | dict(plotter.expression(name, expression) for name, expression in solution.items())


class _Plotter:
    """Takes values at the nodes of the level's scalar space where that suits them, and else on its cells."""

    def __init__(self, level: BuiltLevel):
        self._level, self._points = level, point_numbers(level.groups, level.space)
        self._compiled: dict[Any, Any] = {}

    def field(self, name: str, values: Array) -> tuple[tuple[str, bool], Array]:
        field = self._level.fields[name]
        if field.is_pointwise and field.subdomain is None and self._level.degree > 1:
            return self._evaluate(name, field.everywhere(), is_nodal=True)
        weights = self._level.size.rule[1] if field.is_pointwise else None
        return (name, False), np.average(values, axis=1, weights=weights)

    def expression(self, name: str, expression: Any) -> tuple[tuple[str, bool], Array]:
        is_nodal = False
        if isinstance(expression, fem.Function) and not expression.ufl_element().is_mixed:
            is_nodal = expression.ufl_element().basix_sobolev_space == basix.SobolevSpace.H1
        return self._evaluate(name, self._level.fields.everywhere(expression), is_nodal)

    def _evaluate(self, name: str, expression: Any, is_nodal: bool) -> tuple[tuple[str, bool], Array]:
        level, space = self._level, self._level.space
        if expression not in self._compiled:
            centre = quadrature_rule(level.size.base.cell_type, 1)[0]
            points = reference_nodes(space) if is_nodal else centre
            self._compiled[expression] = compile_expression(expression, points)
        values = self._compiled[expression].eval(level.mesh, np.arange(len(level.cell_numbers)))
        if not is_nodal:
            return (name, False), values[:, 0]
        count = max(int(self._points.max()) + 1, len(level.groups.source.points))
        nodal = np.full((count, *values.shape[2:]), np.nan)  # A vertex may belong to no cell.
        nodal[self._points] = values
        return (name, True), nodal


def _write_estimate(file: Path, name: str, output: PointValues, result: Any) -> None:
    assert output.mesh is not None
    mesh = DolfinxMesh(output.mesh)
    space = fem.functionspace(mesh.mesh, ("Lagrange", 1))
    start = result.outputs.index(entry_names(name, output.shape)[0])
    columns = start + np.arange(np.prod(output.shape)).reshape(output.shape)
    statistics = {
        "mean": result.mean,
        "mean error": result.rmse,
        "std": result.std.value,
        "std error": result.std.error,
    }
    write_vtu(
        file, mesh, space, {f"{name} {what}": values[columns] for what, values in statistics.items()}, {}
    )
