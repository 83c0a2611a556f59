"""Saying so when the installed DOLFINx is not one that PDE models can use."""

import importlib.util

import numpy as np

_DOLFINX_VERSION = "0.11"
_HOW_TO_INSTALL = (
    "run `pip install 'fenicsuq[binary]'` in a new environment, or "
    f"`conda install -c conda-forge fenics-dolfinx={_DOLFINX_VERSION} petsc4py 'petsc=*=real*'`"
)


def require_dolfinx() -> None:
    if importlib.util.find_spec("dolfinx") is None:
        raise ModuleNotFoundError(
            f"PDE models need DOLFINx {_DOLFINX_VERSION}: {_HOW_TO_INSTALL}", name="dolfinx"
        )
    import dolfinx

    found = f"the one in {dolfinx.__path__[0]}"
    if dolfinx.__version__.split(".")[:2] != _DOLFINX_VERSION.split("."):
        problem = f"need DOLFINx {_DOLFINX_VERSION}, but {found} is version {dolfinx.__version__}"
    elif importlib.util.find_spec("petsc4py") is None or not dolfinx.has_petsc:
        problem = f"need a DOLFINx with PETSc and petsc4py, but {found} is without"
    elif (scalar := np.dtype(dolfinx.default_scalar_type)) != np.float64:
        kind = "complex" if scalar.kind == "c" else f"built for {scalar}"
        problem = f"need a DOLFINx whose PETSc is real and in double precision, but {found} is {kind}"
    else:
        return
    raise ImportError(f"PDE models {problem}; {_HOW_TO_INSTALL}", name="dolfinx")
