"""Matérn fields from a stochastic PDE, for correlation lengths too short for an expansion."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field

from fenicsuq.errors import InputError
from fenicsuq.fields.covariance import Exponential, Matern, is_matern
from fenicsuq.fields.declaring import declared, require_modes
from fenicsuq.fields.field import BoundField
from fenicsuq.fields.marginals import Gaussian, StatedMarginal
from fenicsuq.fields.member import Field, Setting, field_member
from fenicsuq.fields.observations import Observations
from fenicsuq.fields.on_region import FieldOnRegion
from fenicsuq.fields.region import Box, Region, require_shape
from fenicsuq.fields.spde.equation import StatedMethod
from fenicsuq.handle import behind
from fenicsuq.model import Array


@dataclass(frozen=True)
class SPDEField(Field):
    """A Matérn field in 2D or 3D, solved for on a box and projected to the mesh (Osborn et al. 2017).

    It has no truncation: each level resolves the field as finely as its own cells.

    Args:
        covariance: a `Matern` or `Exponential` kernel of the 2-norm, or such a model of GSTools.
        marginal: `Gaussian`, `LogNormal`, `Gamma` or a SciPy distribution.
        observations: measured values, which every realisation then honours.
        subdomain: the name of the cells on which the field lives; by default all.
        box: by default the region, padded until the walls add at most 1 % to the variance.
        grid: the box's cells per axis on the coarsest mesh; by default as large as that mesh's.
        modes: how many of the longest cosines take QMC coordinates. The rest are random.
        solver: `SPDEMultigrid()`, which `local_length` needs, in place of the exact cosine transform.
        local_length: points (n, dim) -> the correlation length there, along the first axis.
        local_variance: points (n, dim) -> the variance there of the Gaussian field, in place of 1.
    """

    covariance: Matern | Exponential
    marginal: StatedMarginal = field(default_factory=Gaussian)
    _: KW_ONLY
    observations: Observations | None = None
    subdomain: str | None = None
    box: Box | None = None
    grid: Sequence[int] | None = None
    modes: int = 64
    solver: StatedMethod | None = None
    local_length: Callable[[Array], Array] | None = None
    local_variance: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        given = self.covariance, self.marginal, self.observations
        member = field_member(
            *given, build=self._build, kind="SPDEField", subdomain=self.subdomain, box=self.box
        )
        if not (member.structure and is_matern(member.structure.covariance)):
            raise InputError(
                f"an SPDEField needs a Matern kernel of the 2-norm, not {self.covariance!r}; a "
                "CirculantField takes any stationary kernel"
            )
        require_modes(self.modes)
        if self.grid is not None:
            object.__setattr__(self, "grid", require_shape("grid", self.grid, (2, 3)))
        if not isinstance(self.solver, StatedMethod | None):
            raise InputError(
                f"solver must be SPDEMultigrid(), or None for cosine transforms, not {self.solver!r}"
            )
        for name in ("local_length", "local_variance"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise InputError(f"{name} must be a function of points (n, dim)")
        if self.local_length and self.solver is None:
            raise InputError(
                "cosine transforms need a constant length; give local_length solver=SPDEMultigrid()"
            )
        object.__setattr__(self, "_inner", declared(member))

    def on(self, region: Region) -> FieldOnRegion:
        """The field on a region, from which realisations can be drawn.

        Args:
            region: a `Box` or a `Mesh`.
        """
        return FieldOnRegion(self._inner, region)

    def _build(self, setting: Setting) -> BoundField:
        from fenicsuq.fields.spde.bound import BoundSPDE  # SciPy's sparse matrices are slow to import

        given = {"local_length": self.local_length, "local_variance": self.local_variance}
        local = {name: function for name, function in given.items() if function}
        return BoundSPDE(setting, self.grid, self.modes, behind(self.solver) if self.solver else None, local)
