"""LaTeX in the title and the source of a model file."""

import io
import random

import pytest
from paths import get_case_path

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.plotting.latex_text import convert_latex

EQUATIONS = '\n[equations]\nu = "1 - u"\n'


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (r'"$\tau$, $\beta$, $\rho$, $\frac{1}{2}$"', r"$\tau$, $\beta$, $\rho$, $\frac{1}{2}$"),
        (r'"$\nu$"  # a \comment', r"$\nu$"),
        (r'"$\nabla u$"', r"$\nabla u$"),
        (r'"$\alpha$, $\upsilon$ and \"\tau\""', r'$\alpha$, $\upsilon$ and "\tau"'),
        (r'"$\\tau$ and $\beta$ \u00e4"', r"$\tau$ and $\beta$ ä"),
        (r'"R\"ossler, R{\"o}ssler"', r"R\"ossler, R{\"o}ssler"),
        (r'"C:\new\table.pdf"', r"C:\new\table.pdf"),
        ('"""$\\alpha$ \\\n  and\n$\\tau$"""', "$\\alpha$ and\n$\\tau$"),
        (r"'$\tau$'", r"$\tau$"),
        (r"$\tau$", r"$\tau$"),
        (r"“$\tau$”", r"$\tau$"),
        (r'"one\ntwo\t \"three\""', 'one\ntwo\t "three"'),
    ],
)
@pytest.mark.parametrize("key", ["title", "source"])
def test_backslashes_of_latex_are_kept(key, written, expected):
    assert getattr(load_model(f"{key} = {written}{EQUATIONS}"), key) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"Delay $\tau$ and rate $\beta$", "Delay τ and rate β"),
        (r"$\tau_1 \le d_{21}^2$, \(D_u \to \infty\), $ \varepsilon $", "τ₁ ≤ d₂₁², Dᵤ → ∞,  ε "),
        (r"Delay \tau_2 in my_model", "Delay τ₂ in my_model"),
        (r"$\frac{a + b}{2} \sqrt{\mu}\,e^{-\lambda t}$", "(a + b)/2 √μ e^(-λ t)"),
        (r"$\hat{u}^*$, $\mathrm{R}_0$, $\sin x$", "û*, R₀, sin x"),
        (r"R{\"o}ssler \& Poincar\'e, \emph{Chaos}", "Rössler & Poincaré, Chaos"),
        (r"$$\Delta u$$ at 5\%", "Δ u at 5%"),
    ],
)
def test_latex_is_converted_to_unicode(text, expected):
    assert convert_latex(text) == expected


@pytest.mark.parametrize(
    "text", ["$x^$", r"$\frac{a}$", r"$\unknown$", "${a$", "$a}b$", "from $5 to $6", "a\\", "$" + "{" * 5000 + "$"]
)
def test_invalid_latex_stays_as_written(text):
    assert convert_latex(text) == text


def test_random_latex_never_raises_and_keeps_the_surrounding_text():
    tokens = [*"$$${}^_ a1\\", r"\tau", r"\frac", r"\hat", r"\(", r"\)", r"\text", r"\"", r"\x"]
    generator = random.Random(0)
    for _ in range(2000):
        converted = convert_latex(f"<{''.join(generator.choices(tokens, k=8))} >")
        assert converted[0] + converted[-1] == "<>"


def test_the_figure_shows_greek_letters():
    axes = hopfline.plot(hopfline.scan(get_case_path("latex-title"), "tau=0:2"))
    axes.figure.savefig(io.BytesIO(), format="png")
    assert axes.get_title("left") == "Delay τ and rate β"


def test_invalid_latex_does_not_fail_the_figure_of_the_roots(tmp_path):
    (axes,) = hopfline.plot(hopfline.roots(f'title = "$x^$ and $\\tau$"{EQUATIONS}'), tmp_path / "roots.png")
    assert axes.figure.get_suptitle() == "$x^$ and τ"


def test_the_report_shows_greek_letters():
    assert "<h1>Delay τ and rate β</h1>" in hopfline.report(hopfline.scan(get_case_path("latex-title"), "tau=0:2"))
