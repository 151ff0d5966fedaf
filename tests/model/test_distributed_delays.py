"""Delays spread over the past by any kernel."""

import numpy as np
import pytest
from profile_models import model
from scipy.integrate import quad

import hopfline
from hopfline.model.kernels.laplace import compute_delay_moments
from hopfline.model.parsing.reader import load_model

UNIFORM = model('u = "u*(1 - past(1/tau, u, 0, tau))"', "tau = 1", domain="")


def test_the_uniform_delay():
    (point,) = hopfline.scan(UNIFORM, "tau=1:8").points
    assert [point.at["tau"], point.omegas[0]] == pytest.approx([np.pi**2 / 2, 2 / np.pi], rel=1e-9)


@pytest.mark.parametrize(
    ("kernel", "function"),
    [("1", np.ones_like), ("t*exp(-2*t)", lambda t: t * np.exp(-2 * t)), ("1/(1 + t^2)", lambda t: 1 / (1 + t**2)),
     ("abs(t - 1)", lambda t: np.abs(t - 1))],
)  # fmt: skip
@pytest.mark.parametrize("at", [0j, 1e-9j, 0.3 - 0.39j, -2 + 9j])
def test_the_transform_of_a_kernel(kernel, function, at):
    distributed_model = load_model(model(f'u = "-past({kernel}, u, 0.5, 3)"', domain=""))
    delay_index = next(index for index, distribution in enumerate(distributed_model.distributed_delays) if distribution)
    for order in (0, 1):
        expected, _ = quad(
            lambda t, n=order: function(t) * t**n * np.exp(-at * t), 0.5, 3, points=[1], complex_func=True
        )
        moments = compute_delay_moments(distributed_model, distributed_model.values, np.array(at), order)
        assert moments[delay_index] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("space", ["", "lap(u) + 0.3*cos(x)*u + "], ids=["no space", "habitat"])
def test_a_gamma_kernel_with_a_far_limit_is_a_memory(space):
    texts = [
        model(f'u = "{space}u*(1 - {term})"', "T = 1", 'length = "pi"' if space else "")
        for term in ("memory(u, 2*T, order=2)", "past(t*exp(-t/T)/T^2, u, 0, 50*T)")
    ]
    (first,), (second,) = (hopfline.scan(text, "T=0.5:4").points for text in texts)
    assert second.at == pytest.approx(first.at, rel=1e-8) and second.cubic[0] == pytest.approx(first.cubic[0], rel=1e-7)
    runs = [hopfline.simulate(text, 15, initial="u = 0.5", tolerance=1e-7) for text in texts]
    assert runs[1].values("u", [0])[-1] == pytest.approx(runs[0].values("u", [0])[-1], rel=1e-5)


def test_an_orbit_and_a_run_have_one_period():
    (orbit,) = (state for state in hopfline.branches(UNIFORM, "tau=4:6").states_at(tau=5.5) if state.period)
    assert orbit.stable and hopfline.simulate(UNIFORM, 600, params={"tau": 5.5}).period == pytest.approx(
        orbit.period, 1e-4
    )
