"""Fields of any stationary kernel on a large grid."""

from dataclasses import KW_ONLY, dataclass, field

from fenicsuq.fields.covariance import StatedCovariance
from fenicsuq.fields.declaring import declared, require_modes
from fenicsuq.fields.field import BoundField
from fenicsuq.fields.marginals import Gaussian, StatedMarginal
from fenicsuq.fields.member import Field, Setting, field_member
from fenicsuq.fields.observations import Observations
from fenicsuq.fields.on_region import FieldOnRegion
from fenicsuq.fields.region import Region


@dataclass(frozen=True)
class CirculantField(Field):
    """A field of any stationary kernel, drawn on a grid by circulant embedding and projected to the mesh.

    It has no truncation. Each level has a grid as fine as its own cells, on which the covariance is exact.

    Args:
        covariance: any built-in kernel, a model of GSTools, or a `Kernel` that depends on x - y alone.
        marginal: `Gaussian`, `LogNormal`, `Gamma` or a SciPy distribution.
        observations: measured values, which every realisation then honours.
        subdomain: the name of the cells on which the field lives; by default all.
        modes: how many of the strongest waves take QMC coordinates. The rest are random.
    """

    covariance: StatedCovariance
    marginal: StatedMarginal = field(default_factory=Gaussian)
    _: KW_ONLY
    observations: Observations | None = None
    subdomain: str | None = None
    modes: int = 64

    def __post_init__(self) -> None:
        require_modes(self.modes)
        given = self.covariance, self.marginal, self.observations
        member = field_member(*given, build=self._build, kind="CirculantField", subdomain=self.subdomain)
        object.__setattr__(self, "_inner", declared(member))

    def on(self, region: Region) -> FieldOnRegion:
        """The field on a region, from which realisations can be drawn.

        Args:
            region: a `Box` or a `Mesh`.
        """
        return FieldOnRegion(self._inner, region)

    def _build(self, setting: Setting) -> BoundField:
        from fenicsuq.fields.circulant import Circulant  # SciPy's sparse matrices are slow to import

        return Circulant(setting, int(self.modes))
