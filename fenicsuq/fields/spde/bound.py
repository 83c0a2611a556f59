"""The Matérn field of a stochastic PDE, on a region."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from fenicsuq.cache import digest
from fenicsuq.errors import InputError
from fenicsuq.fields.covariance import Covariance, Stationary, matern_correlation
from fenicsuq.fields.member import Setting
from fenicsuq.fields.region import Box, equalised, round_off, sides_of
from fenicsuq.fields.spde.cosine import CosineTransform, cosine_gains
from fenicsuq.fields.spde.equation import Equation, SolutionMethod, Solve
from fenicsuq.fields.spde.grid import Grid, common_refinement, padding
from fenicsuq.fields.spde.noise import draw_noise, draw_planes, leading_modes, restrict
from fenicsuq.fields.spde.on_grids import GridSampler, OnGrids
from fenicsuq.fields.spde.spread import SpreadTransform
from fenicsuq.model import Array, Batch, Comm
from fenicsuq.notes import Note, warning

_METHOD = "spde 1"
"""A change to the values needs a new number here, which makes users' stored runs refuse to resume."""

_PROBES_PER_AXIS = 17  # at which the local functions are bounded and fingerprinted
_NOTABLE_WALL_EFFECT = 0.05  # well above what the default padding leaves


class BoundSPDE(OnGrids):
    """`local` holds the user's local_length and local_variance by those names, as far as they are given."""

    def __init__(
        self,
        setting: Setting,
        grid: Sequence[int] | None,
        modes: int,
        method: SolutionMethod | None,
        local: Mapping[str, Callable[[Array], Array]],
    ):
        super().__init__(setting, grid)
        self._functions, self._restore = local, setting.restore
        self._spread: WeakKeyDictionary[GridSampler, SpreadTransform] = WeakKeyDictionary()
        dim = len(self.inner.lower)
        if dim == 1 or (grid and len(grid) != dim):
            raise InputError(
                "an SPDEField needs a 2D or 3D region, and a grid= of that dimension if any; an axis of "
                "infinite length does not count, and a CirculantField also serves in 1D"
            )
        assert isinstance(setting.covariance, Stationary)
        self.covariance = self._stationary = setting.covariance
        self.equation = Equation(self._stationary.lengths(dim), self._stationary.smoothness, self._stretch)
        self.method = method or CosineTransform()
        self.method.check(self.equation)
        self.has_exact_covariance = "local_length" not in local
        if local:
            self.covariance = _LocalMatern(self._stationary, self._stretch, self._variance)

        probes = Grid(self.inner, (_PROBES_PER_AXIS,) * dim).centres()
        stretches = self._stretch(probes)
        self._probed = np.array([stretches, self._variance(probes)], np.float32)
        self._longest = stretches.max() * self.equation.lengths
        kernels = [k for k in (self._stationary, *setting.correlated_kernels) if isinstance(k, Stationary)]
        margins = [padding(kernel.smoothness) * (stretches.max() * kernel.lengths(dim)) for kernel in kernels]
        shortest = stretches.min() * np.min([kernel.lengths(dim) for kernel in kernels], axis=0)
        self._lay_out(setting, shortest, np.max(margins, axis=0))

        # Fields of one noise must agree on which waves lead.
        reference = kernels[min(1, len(kernels) - 1)]
        kappa = replace(self.equation, lengths=reference.lengths(dim), smoothness=reference.smoothness).kappa
        sides, own = (
            equalised(sides_of(self.grid.box) * k, round_off(self.inner))
            for k in (kappa, self.equation.kappa)
        )
        self._leading = leading_modes(sides, modes)[0]
        spectrum = (1 + np.pi**2 * ((self._leading / own) ** 2).sum(axis=1)) ** (-2 * self.equation.power)
        self.shares = self.equation.amplitude**2 / own.prod() * spectrum

    def _local(self, name: str, points: Array, default: float) -> Array:
        """One of the user's functions. The padding takes its values from the region's bounding box."""
        function = self._functions.get(name)
        inside = self._restore(np.clip(points, self.inner.lower, self.inner.upper))
        values = default if function is None else function(inside)
        if np.shape(values) not in ((), (len(points),)) or not np.all(np.isfinite(values) & (values > 0)):
            raise InputError(
                f"{name} must return one positive number for each row of points (n, {inside.shape[1]})"
            )
        return np.broadcast_to(np.asarray(values, dtype=float), len(points))

    def _stretch(self, points: Array) -> Array:
        """The local correlation length over the kernel's."""
        return self._local("local_length", points, self.equation.lengths[0]) / self.equation.lengths[0]

    def _variance(self, points: Array) -> Array:
        return self._local("local_variance", points, 1.0)

    def local_std(self, points: Array) -> Array | None:
        return np.sqrt(self._variance(points)) if "local_variance" in self._functions else None

    def noise(self, grid: Grid, batch: Batch, rows: range, stream: int) -> Array:
        return draw_noise(grid.shape, self._leading, batch, rows, stream)

    def draw(self, members: Sequence[tuple[GridSampler, int]], batch: Batch, stream: int = 0) -> list[Array]:
        samplers = [sampler for sampler, _ in members]
        comms = [sampler.comm for sampler in samplers if sampler.comm]
        if len(comms) < len(samplers) or batch.coarse_noise or not isinstance(self.method, CosineTransform):
            return super().draw(members, batch, stream)
        finest = common_refinement([sampler.grid for sampler in samplers])
        finest.require_room(comms[0].size)
        values = {}
        for sampler, comm in dict(zip(samplers, comms, strict=True)).items():
            if sampler not in self._spread:
                self._spread[sampler] = SpreadTransform(
                    self.equation, sampler.projection, self.local_std, comm
                )
            transform = self._spread[sampler]
            where = finest.shape, sampler.grid.shape, transform.planes, self._leading
            noises = (draw_planes(*where, batch.rows(row, 1), stream) for row in range(len(batch.xi)))
            values[sampler] = self._marginal.transform(np.array([transform(noise) for noise in noises]))
        return [values[sampler] for sampler in samplers]

    def restrict(self, noise: Array, grid: Grid) -> Array:
        return restrict(noise, grid.shape)

    def solver(self, grid: Grid, comm: Comm | None) -> Solve:
        return self.method.solver(self.equation, grid, comm)

    def solving_seconds(self, cells: float) -> float:
        return self.method.seconds(self.equation, cells)

    def leading_waves(self, points: Array, count: int) -> Array:
        numbers, fractions = self._leading[:count], (points - self.grid.box.lower) / sides_of(self.grid.box)
        waves = np.sqrt(self.shares[:count, None] * self._variance(points))
        for along, fraction in zip(numbers.T[:, :, None], fractions.T, strict=True):
            waves *= np.where(along, np.sqrt(2), 1) * np.cos(np.pi * along * fraction)
        return waves

    def cell_covariance(self, other: OnGrids, grid: Grid) -> Array:
        """Without the walls, whose effect is small and mostly cancels in what is kriged."""
        from scipy.fft import dctn

        assert isinstance(other, BoundSPDE)
        spectrum = cosine_gains(self.equation, grid) * cosine_gains(other.equation, grid)
        table = dctn(np.pad(spectrum, (0, 1)), type=1) / (2 ** len(grid.shape) * grid.size)
        # Mirrored, so that a negative offset indexes it from the end.
        return np.pad(table, [(0, count - 1) for count in grid.shape], mode="reflect")

    def notes(self) -> tuple[Note, ...]:
        box, inner = self.grid.box, self.inner
        gaps = np.array([np.subtract(inner.lower, box.lower), np.subtract(box.upper, inner.upper)])
        excess = matern_correlation(self.equation.smoothness, 2 * gaps / self._longest).max()
        if excess < _NOTABLE_WALL_EFFECT:
            return ()
        sentence = "The walls of the SPDE's box raise the variance at the boundary by {percent:.0f} %."
        return (warning("wall-effect", sentence, percent=100 * excess),)

    def fingerprint(self) -> str:
        law = self._stationary.identity(self.grid.box), self._probed, self._marginal.identity()
        return digest(_METHOD, law, self.grid.shape, self._placing(), len(self._leading), self.method.error)


@dataclass(frozen=True, eq=False)
class _LocalMatern(Covariance):
    """Paciorek and Schervish 2006, equation 5. It is the SPDE's covariance where the length varies slowly."""

    stationary: Stationary
    stretch: Callable[[Array], Array]
    variance: Callable[[Array], Array]

    def matrix(self, x: Array, y: Array) -> Array:
        first, second = self.stretch(x)[:, None], self.stretch(y)
        mean_square = (first**2 + second**2) / 2
        correlation = self.stationary.correlation(self.stationary.distances(x, y) / np.sqrt(mean_square))
        correlation *= (first * second / mean_square) ** (x.shape[1] / 2)
        return correlation * np.sqrt(self.variance(x)[:, None] * self.variance(y))

    def variances(self, points: Array) -> Array:
        return np.array(self.variance(points))

    def lengths(self, dim: int) -> Array:
        return self.stationary.lengths(dim)

    def identity(self, box: Box) -> object:
        probes = Grid(box, (_PROBES_PER_AXIS,) * len(box.lower)).centres()
        return self.stationary.identity(box), self.stretch(probes), self.variance(probes)
