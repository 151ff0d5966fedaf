"""`hopfline roots` against reference counts, closed forms and collocation."""

import json

import numpy as np
import pytest
from collocation import compute_generator_eigenvalues, count_unstable_roots, linearise_modes
from commands import run_command
from reference import REFERENCE
from scipy.special import lambertw

from hopfline.model.parsing.reader import load_model
from hopfline.runtime.errors import InputError
from hopfline.steady_states.spectrum import roots

DOMAIN = '[domain]\nlength = "pi"\n'


def text_of(*equations):
    return "[equations]\n" + "".join(f'{name} = "{text}"\n' for name, text in zip("uvwz", equations, strict=False))


def list_roots(*equations, count=3):
    return roots(text_of(*equations), count=count).modes[0].roots


def compute_scalar_roots(a, b, tau):
    """The roots of lambda = a + b exp(-lambda tau) with no negative imaginary part, rightmost first."""
    branches = a + lambertw(b * tau * np.exp(-a * tau), np.arange(-1, 200)) / tau
    return sorted(branches[branches.imag > -1e-12], key=lambda root: -root.real)


@pytest.mark.parametrize("diagram", REFERENCE["diagrams"], ids=lambda diagram: f"{diagram['model']} {diagram['x']}")
def test_reference_counts(diagram):
    for sample in diagram["samples"]:
        spectrum = roots(diagram["model"], params=diagram["set"] | sample["at"], count=1)
        assert spectrum.to_dict()["unstable"] == sample["unstable"], sample["at"]
        assert (spectrum.complete, spectrum.stable) == (True, not sample["unstable"])


def test_collocation_gives_the_reference_counts_and_abstains_on_the_axis():
    diagram = REFERENCE["diagrams"][0]
    for sample in diagram["samples"][:3]:
        counts = count_unstable_roots(load_model(diagram["model"], sample["at"]), [1 / 3, 1 / 3], 10)
        assert {str(mode): count for mode, count in counts.items()} == sample["unstable"]
    assert count_unstable_roots(load_model(text_of("-u(t - pi/2)")), [0], 0) is None


@pytest.mark.parametrize(
    ("a", "b", "tau"),
    [(0, -1, 1), (0, -2, 1), (-1, 3, 20), (2, -0.1, 0.5), (-50, 1, 1), (-1, 1e-12, 1), (0, -1, 1e-2), (-1, -2, 1e-9)],
)
def test_lambert_w(a, b, tau):
    expected = compute_scalar_roots(a, b, tau)
    [mode] = roots(text_of(f"{a}*u + {b}*u(t - {tau})"), count=5).modes
    assert mode.roots == pytest.approx(expected[:5], rel=1e-11)
    assert mode.unstable == sum(1 + (abs(root.imag) > 1e-12) for root in expected if root.real > 0)


def test_lambert_w_in_every_mode_with_delayed_diffusion_and_a_mean():
    spectrum = roots(text_of("0.1*lap(u) + 0.05*lap(u(t - 2)) + u*(3 - 2*u(t - 2) - mean(u))") + DOMAIN)
    for entry in spectrum.modes:
        expected = compute_scalar_roots(-0.1 * entry.mode**2 - (entry.mode == 0), -2 - 0.05 * entry.mode**2, 2)
        assert entry.roots == pytest.approx(expected[:3], rel=1e-11)
    unstable = [n for n in range(1, 40) if compute_scalar_roots(-0.1 * n**2, -2 - 0.05 * n**2, 2)[0].real > 0]
    assert list(spectrum.unstable) == [0, *unstable]


# With 37 and 66, Newton's method reaches both a root and its conjugate.
@pytest.mark.parametrize("seed", [*range(10), 37, 66])
def test_random_models_against_collocation(seed):
    random = np.random.default_rng(seed)
    names = "uvw"[: 2 + seed % 2]
    first, second = random.uniform(0.1, 3, 2).round(2)
    equations = [
        f"{random.uniform(0.1, 1):.3f}*lap({own}) - 0.5*{own}"
        + "".join(
            f" + {random.normal():.3f}*{name}(t - {delay})"
            for name in names
            for delay in (0, first, second)
            if random.random() < 0.6
        )
        for own in names
    ]
    equations[-1] += f" + {random.normal():.3f}*lap(u(t - {first})) + {random.normal():.3f}*mean(v)"
    model = load_model(text_of(*equations) + DOMAIN)
    spectrum, state = roots(model, count=2), np.zeros(len(names))
    assert spectrum.unstable == count_unstable_roots(model, state, spectrum.mode_bound + 5)
    for entry, linear in zip(spectrum.modes, linearise_modes(model, state, 2), strict=False):
        expected = compute_generator_eigenvalues(*linear, 40)
        expected = sorted(expected[(expected.imag >= 0) & (expected.imag < 20)], key=lambda root: -root.real)
        assert entry.roots == pytest.approx(expected[:2], abs=1e-7)


def test_without_delay_the_roots_are_the_eigenvalues():
    model = load_model("memory", {"tau": 0})
    for entry, (_, [matrix]) in zip(roots(model).modes, linearise_modes(model, [1 / 3, 1 / 3], 3), strict=False):
        assert entry.roots == pytest.approx([max(np.linalg.eigvals(matrix), key=np.imag)], rel=1e-12)


@pytest.mark.parametrize("tau", [1e-9, 1e-3, 0.05])
def test_a_tiny_delay_adds_roots_far_to_the_left(tau):
    model = load_model("memory", {"tau": tau})
    modes = roots(model).modes
    assert [len(entry.roots) for entry in modes[:3]] == [1, 3, 3]
    _, (_, (present, delayed)) = linearise_modes(model, [1 / 3, 1 / 3], 1)
    for root in modes[1].roots:
        delta = root * np.eye(2) - present - delayed * np.exp(-root * tau)
        assert delta[0, 0] * delta[1, 1] == pytest.approx(delta[0, 1] * delta[1, 0], rel=1e-10)
    # Far out, lambda^2 = c exp(-lambda tau) has roots about 2 pi / tau apart; none is skipped.
    assert [root.imag * tau // (2 * np.pi) for root in modes[1].roots] == [0, 0, 1]


def test_a_delay_outside_every_feedback_loop_changes_no_root():
    assert list_roots("-2*u", "u(t - 2000) - 3*v") == pytest.approx([-2, -3])
    assert roots("memory", params={"tau": 3000}, count=1).modes[0].roots == pytest.approx(
        roots("memory").modes[0].roots
    )


def test_repeated_roots_are_counted_and_listed_as_often_as_they_occur():
    first, second = compute_scalar_roots(0, -2, 1)[:2]
    [mode] = roots(text_of("-2*u(t - 1)", "u - 2*v(t - 1)", "-2*w(t - 1)"), count=4).modes
    assert (mode.unstable, mode.roots) == (6, pytest.approx([first, first, first, second], rel=1e-9))
    assert list_roots("-u(t - 1)/exp(1)")[:2] == pytest.approx([-1, -1], abs=1e-7)
    on_one_line = list_roots("-u + v", "-u - v", "-w", "-z", count=9)
    assert sorted(on_one_line, key=np.imag) == pytest.approx([-1, -1, -1 + 1j], rel=1e-9)


def test_a_root_on_the_axis_is_neither_stable_nor_unstable():
    spectrum = roots(text_of("u*(1 - u(t - pi/2))"))
    assert (spectrum.modes[0].critical, spectrum.unstable, spectrum.stable) == (2, {}, False)
    assert spectrum.notes == ["Mode 0 has a root on the imaginary axis."]


@pytest.mark.parametrize(
    ("model", "params", "cause"),
    [
        ("cross-diffusion", {"d12": -4, "d21": -3}, "ill-posed"),
        (text_of("lap(u) + 2*lap(u(t - 1)) - u") + DOMAIN, {}, "ill-posed"),
        (text_of("-1e-6*lap(u) - u") + DOMAIN, {}, "ill-posed"),
        (text_of("lap(u) + lap(u(t - 1)) - u") + DOMAIN, {}, "No bound"),
    ],
    ids=["cross-diffusion", "strong delayed diffusion", "weak backward diffusion", "equal delayed diffusion"],
)
def test_without_a_mode_bound_nothing_is_called_stable(model, params, cause):
    spectrum = roots(model, params=params)
    assert (spectrum.mode_bound, spectrum.complete, spectrum.stable) == (None, False, False)
    assert cause in spectrum.warnings[0]


ALLEE = text_of("u*(1 - u)*(u - a)") + "[parameters]\na = 0.3\n"
FOLD = text_of("a - (u - 2)^2") + "[parameters]\na = 1\n[equilibrium]\nu = 1\n"


@pytest.mark.parametrize(
    ("model", "params", "state", "note"),
    [
        (text_of("u*(1e6 - u)"), {}, 1e6, ""),
        (text_of("-1 - u"), {}, -1, "No positive equilibrium"),
        (ALLEE + "[equilibrium]\nu = 0.35", {}, 0.3, ""),
        (ALLEE + "[equilibrium]\nu = 0.9", {}, 1, ""),
        (ALLEE + "[equilibrium]\nu = 0.3", {"a": 0.01}, 0.01, ""),
        (ALLEE + "[equilibrium]\nu = 0", {}, 0, ""),
        (ALLEE + "[equilibrium]\nu = 500", {}, 1, "far from it"),
        (FOLD, {"a": 0.01}, 1.9, ""),
        (text_of("u/(1 + (u(t - 1)/k)^n) - 2*u") + "[parameters]\nk = 3\nn = 9.65\n[equilibrium]\nu = 0", {}, 0, ""),
    ],
)
def test_choice_of_equilibrium(model, params, state, note):
    spectrum = roots(model, params=params)
    assert spectrum.equilibrium == {"u": pytest.approx(state, rel=1e-12)}
    assert [note in actual for actual in spectrum.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("model", "params", "message"),
    [
        (ALLEE, {}, r"2 positive equilibria.*\[equilibrium\]:\s+\(u = 0.3\)\s+\(u = 1\)"),
        (text_of("1 + u^2"), {}, "No equilibrium"),
        (text_of("1 + u^2") + "[equilibrium]\nu = 1", {}, "No equilibrium was found from the guess"),
        (FOLD, {"a": -1}, "folds"),
        ("memory", {"tau": -1}, "The delay tau is -1"),
        ("memory", {"tau": 1e9}, "Use a shorter delay"),
        ("memory", {"l": 1e4}, "the limit is 1000"),
        (text_of("lap(u) - abs(dx(u)) - u") + DOMAIN, {}, "every equilibrium lies on it"),
        (text_of("lap(u) + x - abs(u - u(t - 1)) - u") + DOMAIN, {}, "every equilibrium lies on it"),
    ],
)
def test_refusals(model, params, message):
    with pytest.raises(InputError, match=message):
        roots(model, params=params)


def run_roots(*arguments):
    return run_command("roots", *arguments)


def test_the_command_prints_a_table_or_one_json_document():
    settings = ("memory", "--set", "d21=59.394", "--set", "tau=0.835")
    document, table = json.loads(run_roots(*settings, "--json").stdout), run_roots(*settings)
    assert document["unstable"] == {"2": 2, "3": 2, "4": 2}
    assert document["equilibrium"] == pytest.approx({"u": 1 / 3, "v": 1 / 3})
    assert table.exit_code == 0
    assert "{:.7g} ± {:.7g}i".format(*document["modes"][2]["roots"][0]) in table.stdout
    assert "counts 6 roots with" in table.stdout


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("cross-diffusion --set d12=-4 --set d21=-3", 1, "ill-posed"),
        ("memory --set tua=1", 2, "Did you mean 'tau'?"),
        ("memory --set tau", 2, "NAME=VALUE"),
        ("memory --count 0", 2, "from 1 to 100"),
    ],
)
def test_exit_codes(arguments, code, message):
    result = run_roots(*arguments.split())
    assert result.exit_code == code
    assert message in result.stderr
    assert "is stable" not in result.stdout


def test_an_equilibrium_on_a_corner_is_not_called_stable():
    # Below zero, u' = u.
    spectrum = roots('[equations]\nu = "-u - 2*max(-u, 0)"\n[equilibrium]\nu = 0')
    assert not spectrum.stable and "corner of abs, min or max, where u = 0" in spectrum.warnings[0]


def build_patch_model(count, rate, is_ring=True):
    def neighbours(i):
        return " + ".join(f"u{j % count} - u{i}" for j in (i - 1, i + 1) if is_ring or 0 <= j < count)

    rows = [f'u{i} = "{rate(i)}*u{i}*(1 - u{i}(t - tau)) + 0.2*({neighbours(i)})"' for i in range(count)]
    return "\n".join(["[equations]", *rows, "[parameters]", "tau = 1"])


@pytest.mark.parametrize("tau", [1, 2])
def test_forty_patches_on_a_ring_have_double_roots(tau):
    from scipy.special import lambertw

    losses = 0.4 * (1 - np.cos(2 * np.pi * np.arange(40) / 40))
    exact = np.sort(lambertw(-tau * np.exp(losses * tau)) / tau - losses)[::-1]
    (mode,) = roots(build_patch_model(40, lambda i: 1), params={"tau": tau}, count=5).modes
    assert mode.roots == pytest.approx(exact[:5], abs=1e-10) and mode.unstable == 2 * (exact.real > 0).sum()


@pytest.mark.parametrize("tau", [1, 1.5, 1.7])
def test_a_gradient_of_patches_is_far_from_normal_and_keeps_its_roots_apart(tau):
    """The truth is the generator of the history on Chebyshev points."""
    rates, size = 1 + 0.01 * np.arange(40), 14
    exchange = 0.2 * (np.roll(np.eye(40), 1, 0) + np.roll(np.eye(40), -1, 0) - 2 * np.eye(40))
    points = np.cos(np.pi * np.arange(size) / (size - 1))
    values = np.polynomial.chebyshev.chebvander(points, size - 1)
    slopes = values[:, :-1] @ np.polynomial.chebyshev.chebder(np.linalg.inv(values)) * 2 / tau
    generator = np.kron(slopes, np.eye(40))
    generator[:40] = np.hstack([exchange, np.zeros((40, 40 * (size - 2))), -np.diag(rates)])
    exact = np.sort(np.linalg.eigvals(generator))[::-1]
    (mode,) = roots(build_patch_model(40, lambda i: f"{rates[i]:.2f}"), params={"tau": tau}).modes
    assert mode.roots == pytest.approx(exact[exact.imag > 0][:3], abs=1e-7) and mode.unstable == (exact.real > 0).sum()
