"""Kernels with nested corners and with stretches on which they are zero."""

import numpy as np
import pytest
from paths import get_case_path
from profile_models import model
from scipy.integrate import quad
from shape_models import format_domain

import hopfline
from hopfline.model.kernels.convolutions import compute_parity
from hopfline.model.kernels.laplace import compute_delay_moments
from hopfline.model.parsing.reader import load_model
from hopfline.runtime.errors import InputError

PARAMETERS = "c = 2\nw = 0.7"


def evaluate_kernel(kernel, **values):
    """Evaluate the test's own kernel text with Python's arithmetic."""
    return eval(kernel.replace("^", "**"), {"exp": np.exp, "sin": np.sin, "sqrt": np.sqrt} | values)


def test_tent_kernel_has_the_roots_of_its_support():
    roots = hopfline.roots(get_case_path("tent-kernel")).modes[0].roots
    restricted = hopfline.roots(model('u = "u*(1 - past(1 - abs(t - 2), u, 1, 3))"', domain="")).modes[0].roots
    assert roots == pytest.approx(restricted, rel=1e-12)
    roots = np.array(roots)
    assert roots == pytest.approx(-np.exp(-2 * roots) * (2 * np.sinh(roots / 2) / roots) ** 2, rel=1e-12)


@pytest.mark.parametrize(
    "kernel",
    [
        "max(0, 1 - abs(t - c)/w)/w",
        "max(0, min(t - 1, 3 - t))",
        "min(1, max(0, 2 - abs(t - c)))",
        "max(0, 1 - abs(t - 1)) + max(0, 0.5 - abs(t - 3.5))",
        "abs(abs(t - c) - w)",
        "max(0, 1 - ((t - c)/w)^2)",
        "max(0, (t - 1)*(3 - t))^2",
        "max(0, t - c)*exp(-w*t)",
        "max(0, exp(-t) - 0.2)",
        "min(1, 2/t^2)",
        "max(0, sin(3*t))",
        "max(0, 1 - (1 - w)*t)",
        "max(0, t - 9)",
    ],
)
def test_transform_matches_quadrature(kernel):
    loaded = load_model(model(f'u = "-c*w*past({kernel}, u, 0.25, 5)"', PARAMETERS, domain=""))
    spread = next(index for index, spread in enumerate(loaded.distributed_delays) if spread)
    for c, w in [(2, 0.7), (0.5, 1), (4.8, 3)]:
        changed = loaded.with_parameters({"c": c, "w": w})
        changed.check_ranges()
        for exponent in (0j, 0.3 - 2j):

            def integrand(t, c=c, w=w, exponent=exponent):
                return evaluate_kernel(kernel, t=t, c=c, w=w) * np.exp(-exponent * t)

            expected = quad(integrand, 0.25, 5, complex_func=True, limit=500, epsabs=1e-11, epsrel=1e-11)[0]
            transform = compute_delay_moments(changed, changed.values, np.array(exponent))[spread]
            assert transform == pytest.approx(expected, rel=1e-8, abs=1e-10)


def test_hopf_point_along_the_centre_of_a_tent():
    """The transform is exp(-i omega c) sinc^2(omega w / 2), so omega = sinc^2(omega w / 2) and omega c = pi / 2."""
    text = model('u = "u*(1 - past(max(0, 1 - abs(t - c)/w)/w, u, 0, 5))"', PARAMETERS, domain="")
    (point,) = hopfline.scan(text, "c=1:3").points
    (omega,) = point.omegas
    assert [omega, omega * point.at["c"]] == pytest.approx([np.sinc(omega * 0.35 / np.pi) ** 2, np.pi / 2], rel=1e-9)


@pytest.mark.parametrize(
    ("arguments", "shift"),
    [("max(0, 1 - abs(x)), u", 0), ("max(0, 1 - abs(x - 5)), u, radius=7", 5), ("max(0, 1 - abs(x + 0.3)), u", -0.3)],
)
def test_tent_in_a_convolution(arguments, shift):
    spectrum = hopfline.roots(
        model(f'u = "0.05*lap(u) + u*(1 - convolve({arguments}))"', domain=format_domain("ring", 20))
    )
    k = np.array([entry.wavenumber for entry in spectrum.modes])
    expected = -0.05 * k**2 - np.exp(-1j * k * shift) * np.sinc(k / (2 * np.pi)) ** 2
    assert [entry.roots[0] for entry in spectrum.modes] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        ("x*exp(-(x/1e-9)^2)", -1),
        ("exp(-(x/1e-9)^2)", 1),
        ("exp(-((x - 3e9)/1e9)^2)", 0),
        ("max(0, 1 - abs(x - 5))", 0),
    ],
)
def test_parity_does_not_depend_on_the_unit_of_length(kernel, expected):
    (convolution,) = load_model(model(f'u = "-convolve({kernel}, u, radius=1e10)"')).convolutions
    assert compute_parity(convolution) == expected


@pytest.mark.parametrize(
    ("term", "shown"),
    [
        ("past(max(0, sin(9*w*t))*c, u, 0, 5)", r"max\(.*sin\("),
        ("c*w*past(1/abs(t - 2), u, 0, 5)", r"abs\("),
        ("u(t - min(-c, w))", r"min\("),
    ],
)
def test_messages_use_the_syntax_of_the_model_file(term, shown):
    with pytest.raises(InputError, match=shown) as error:
        hopfline.roots(model(f'u = "1 - {term}"', PARAMETERS, domain=""))
    assert not any(word in str(error.value) for word in ("Piecewise", "Catalan", "p:", "**"))
