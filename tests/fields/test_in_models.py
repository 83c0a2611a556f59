import numpy as np
import pytest
import ufl

import fenicsuq as fq

CASES = [
    pytest.param(lambda: fq.h_hierarchy(fq.box_mesh((0, 0), (1, 1), (3, 3), "triangle"), 4), id="2D points"),
    pytest.param(
        lambda: fq.h_hierarchy(fq.box_mesh((0, 0, 0), (1, 1, 1), (3, 3, 3)), 3, evaluation="midpoint"),
        id="3D cells",
    ),
]


@pytest.mark.parametrize("make_levels", CASES)
def test_an_spde_field_takes_the_place_of_an_expansion(make_levels):
    levels, kernel, marginal = make_levels(), fq.Matern(0.4, 2.5), fq.LogNormal(1, 0.5)

    def plate(level, k):
        u, v = ufl.TrialFunction(level.space), ufl.TestFunction(level.space)
        return fq.LinearProblem(
            k * ufl.inner(ufl.grad(u), ufl.grad(v)) * level.dx,
            v * level.dx,
            bcs=[level.dirichlet("boundary", 0.0)],
            outputs=lambda uh: {"heat": uh * level.dx},
        )

    models = [
        fq.ufl_model(levels, k=field)(plate)
        for field in (fq.RandomField(kernel, marginal, share=0.995), fq.SPDEField(kernel, marginal))
    ]
    kl, spde = (fq.estimate(model, rtol=0.007, index=model.max_index) for model in models)
    assert abs(kl.mean - spde.mean) < 3 * np.hypot(kl.rmse, spde.rmse)
    assert spde.std.value == pytest.approx(kl.std.value, abs=3 * np.hypot(kl.std.error, spde.std.error))
    assert spde.indices[-1].variance < spde.indices[1].variance / 2
