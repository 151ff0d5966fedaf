"""Kernels and coefficients that underflow, cancel or overflow."""

import numpy as np
import pytest
from paths import get_case_path
from profile_models import model
from shape_models import format_domain

import hopfline
from hopfline.runtime.errors import InputError

COMMANDS = {
    "roots": hopfline.roots,
    "scan": lambda text: hopfline.scan(text, "r=1:2"),
    "branches": lambda text: hopfline.branches(text, "r=1:2"),
    "trace": lambda text: hopfline.trace(text, "r=1:2", "d=1:2"),
    "simulate": lambda text: hopfline.simulate(text, 1),
}


def test_underflowing_kernel_is_zero():
    """Without the integral the equation is logistic, whose rightmost root is -1."""
    path = get_case_path("extreme-kernel")
    assert hopfline.roots(path).modes[0].roots[0] == pytest.approx(-1, rel=1e-9)
    result = hopfline.branches(path, "tau=0.5:3", budget=40)
    assert result.complete and not result.points


def test_kernel_with_zero_integral_on_a_steady_profile():
    """A kernel(W, u) with the factor 0 makes the state a profile, and leaves the equations of the modes as they are."""
    equation = 'u = "lap(u) + u*(1 - u) - g*past(sin(2*pi*t), u, 0, 1){}"'
    by_modes, by_profile = (
        hopfline.scan(model(equation.format(term), "g = 1\nz = 0", "length = 0.2"), "g=-20:-1")
        for term in ("", " + z*kernel(x*y, u)")
    )
    expected = [[point.at["g"], *point.omegas] for point in by_modes.points]
    assert expected
    assert np.array([[point.at["g"], *point.omegas] for point in by_profile.points]) == pytest.approx(
        np.array(expected)
    )


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    ("term", "length"),
    [
        ("1e308*convolve(sign(x), lap(u), radius=pi)", 2),
        ("1e200*d*dx(u)", 2),
        ("past(exp(600*t), u - 1, 0, 1)", 2),
        ("convolve(1, u - 1, radius=1e300)", 2),
        ("0", 1e-300),
    ],
)
def test_overflowing_coefficient_is_refused(command, term, length):
    text = model(f'u = "d*lap(u) + r*u*(1 - u) + {term}"', "r = 1\nd = 1", format_domain("ring", length))
    with pytest.raises(InputError, match=r"the limit is 1e\+150"):
        COMMANDS[command](text)


def test_overflow_in_the_linearisation_is_refused():
    with pytest.raises(InputError, match=r"the limit is 1e\+150"):
        hopfline.roots(model('u = "1e140*lap(lap(u)) + 1 - u"', domain="length = 1e-60"))
