"""The fast transforms against the matrices, and runs on grids that only they can hold."""

import numpy as np
import pytest
from profile_models import model
from shape_models import AT_ONE, format_domain

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.space.bases.basis import CosineBasis, FourierBasis
from hopfline.space.bases.matrix_free import FastTransforms
from hopfline.space.discretization.grid import Discretization
from hopfline.space.labels import ModePair

TAXIS = 'u = "lap(u) + div(u*grad(v)) + u*(1 - mean(u^2))"\nv = "lap(v) + u - v{}"'


@pytest.mark.parametrize(
    ("where", "more", "size", "cell"),
    [
        (("interval", 7), "", 411, None),
        (("ring", 7), " - v*dx(u) + convolve(exp(x), u, radius=1)", 211, None),
        (("ring", 7), "", 210, None),
        (("rectangle", 40, 2), " + dx(dy(u))^2", 280, ModePair((1, 1))),
    ],
)
def test_fast_transforms_give_the_same_rates_as_matrices(where, more, size, cell):
    equations = load_model(model(TAXIS.format(more), domain=format_domain(*where), more=AT_ONE))
    dense, fast = Discretization(equations, size, cell), Discretization(equations, size, max_dense_size=0)
    state = np.random.default_rng(0).normal(size=(1, 2, size)) * 0.9 ** np.arange(size)
    assert isinstance(fast.transforms, FastTransforms) and not isinstance(dense.transforms, FastTransforms)
    assert fast.compute_rhs(state) == pytest.approx(dense.compute_rhs(state), abs=1e-9)


@pytest.mark.parametrize("basis", [CosineBasis(1531, 3.0), FourierBasis(1531, 3.0)], ids=["cosines", "waves"])
def test_a_long_series_is_summed_anywhere(basis):
    generator = np.random.default_rng(0)
    coefficients, x = generator.normal(size=(2, basis.size)) / basis.size**0.5, generator.uniform(0, 3, 300)
    assert basis.evaluate(coefficients, x) == pytest.approx(coefficients @ basis.evaluate_functions(x), abs=1e-6)


def test_a_long_interval_holds_two_thousand_waves():
    text = model('u = "lap(u) - u"', domain=format_domain("interval", "2000*pi"))
    run = hopfline.simulate(text, 1, initial="u = 1 + cos(x)", samples=2)
    assert run.status == "finished" and run.basis.size > 2000
    assert run["u"][-1] == pytest.approx(np.exp(-1) + np.exp(-2) * np.cos(run.x), abs=1e-6)


def test_an_error_in_a_transform_is_not_lost(monkeypatch):
    plain = FastTransforms.to_grid

    def raise_error(self, operator, coefficients):
        if coefficients.shape[0] == 5:
            raise MemoryError
        return plain(self, operator, coefficients)

    monkeypatch.setattr(FastTransforms, "to_grid", raise_error)
    with pytest.raises(MemoryError):
        hopfline.simulate(
            model('u = "lap(u) - u^3"', domain=format_domain("rectangle", 3, 3)), 1, initial="u = 1 + x", resolution=100
        )
