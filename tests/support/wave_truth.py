"""Random models on the four shapes, with a dispersion relation that shares no code with the package."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import j1

SPECIES = "uvw"
FEATURES = ("delay", "taxis", "top-hat", "gaussian", "fourth", "advection", "memory", "adhesion")
# No model here has a growing wave of a larger wavenumber.
MAX_WAVENUMBER = 14.0
_NODES = 12


class Term(NamedTuple):
    """In the equation `row`: `size`, times a parameter if it has one, times an operator on the species `column`."""

    row: int
    column: int
    size: float
    operator: str = "value"
    parameter: str = ""
    is_delayed: bool = False


@dataclass
class WaveModel:
    shape: str
    terms: list[Term]
    parameters: dict[str, float]
    axes: dict[str, tuple[float, float]]

    @property
    def is_1d(self):
        return self.shape in ("ring", "line")

    @property
    def count(self):
        return 1 + max(term.row for term in self.terms)

    @property
    def windows(self):
        return [f"{name}={low}:{high}" for name, (low, high) in self.axes.items()]

    @property
    def text(self):
        names = SPECIES[: self.count]
        lines = ["[equations]"]
        for row, name in enumerate(names):
            parts = [self._format_term(term) for term in self.terms if term.row == row]
            lines.append(f'{name} = "{" + ".join(parts)} - {name}^3"')
        used = "".join(lines) + {"ring": "L", "rectangle": "LW"}.get(self.shape, "")
        lines += ["[parameters]", *(f"{name} = {value}" for name, value in self.parameters.items() if name in used)]
        lines += ["[domain]", f'shape = "{self.shape}"']
        lines += {"ring": ['length = "L"'], "rectangle": ['length = "L"', 'width = "W"']}.get(self.shape, [])
        return "\n".join([*lines, "[equilibrium]", *(f"{name} = 0" for name in names), ""])

    def _format_term(self, term):
        e = SPECIES[term.column] + "(t - tau)" * term.is_delayed
        hat, bell = ("1/(2*R)", "R*sqrt(pi)") if self.is_1d else ("1/(pi*R^2)", "pi*R^2")
        written = {
            "value": e, "lap": f"lap({e})", "fourth": f"lap(lap({e}))", "dx": f"dx({e})",
            "top-hat": f"convolve({hat}, {e}, radius=R)", "gaussian": f"convolve(exp(-(x/R)^2)/({bell}), {e})",
            "adhesion": f"lap(convolve({hat}, {e}, radius=R))",
        }[term.operator]  # fmt: skip
        return f"({term.size})*{term.parameter or 1}*{written}"

    def build_matrices(self, k, at):
        """The undelayed and the delayed matrix of each wavenumber."""
        values = self.parameters | at
        s = np.maximum(k * values["R"], 1e-9)
        hat = np.sin(s) / s if self.is_1d else 2 * j1(s) / s
        symbols = {
            "value": 1, "lap": -(k**2), "fourth": k**4, "dx": 1j * k, "top-hat": hat, "gaussian": np.exp(-(s**2) / 4),
            "adhesion": -(k**2) * hat,
        }  # fmt: skip
        has_advection = any(term.operator == "dx" for term in self.terms)
        result = np.zeros((2, len(k), self.count, self.count), complex if has_advection else float)
        for row, column, size, operator, parameter, is_delayed in self.terms:
            result[int(is_delayed), :, row, column] += size * values.get(parameter, 1) * symbols[operator]
        return result

    def compute_roots(self, k, at):
        return compute_delay_roots(
            *self.build_matrices(np.atleast_1d(k).astype(float), at), (self.parameters | at)["tau"]
        )

    def find_peak(self, at):
        """The highest growth rate of any wave, and its wavenumber."""
        return find_max_growth(lambda k: self.compute_roots(k, at))

    def list_modes(self, at):
        """The labels of a ring's or a rectangle's modes, and their wavenumbers."""
        values = self.parameters | at
        if self.shape == "ring":
            labels = np.arange(MAX_WAVENUMBER * values["L"] / (2 * np.pi), dtype=int)
            return labels.tolist(), 2 * np.pi * labels / values["L"]
        pairs = np.mgrid[:60, :60].reshape(2, -1).T
        k = np.pi * np.hypot(pairs[:, 0] / values["L"], pairs[:, 1] / values["W"])
        return list(map(tuple, pairs[k < MAX_WAVENUMBER].tolist())), k[k < MAX_WAVENUMBER]

    def count_unstable(self, at):
        """The counts by mode, or on the line and the plane whether there is one. None if a root is near the axis."""
        if self.shape in ("line", "plane"):
            rate = self.find_peak(at)[0]
            return None if abs(rate) < 1e-6 else bool(rate > 0)
        labels, k = self.list_modes(at)
        rates = self.compute_roots(k, at).real
        counts = (rates > 0).sum(axis=1) * np.where((k > 0) & (self.shape == "ring"), 2, 1)
        result = {label: int(count) for label, count in zip(labels, counts, strict=True) if count}
        return None if np.abs(rates).min() < 1e-6 else result


def compute_delay_roots(now, then, delay):
    """For each pair of matrices, the roots of y' = now y + then y(t - delay), by Chebyshev collocation."""
    delayed_species, size = np.flatnonzero(then.any(axis=(0, 1))), now.shape[1]
    if delay < 1e-9 or not len(delayed_species):
        return np.linalg.eigvals(now + then)
    times = delay * (np.cos(np.pi * np.arange(_NODES + 1) / _NODES) - 1) / 2
    weights = (-1.0) ** np.arange(_NODES + 1)
    weights[[0, -1]] /= 2
    derivative = weights / weights[:, None] / (times[:, None] - times + np.eye(_NODES + 1))
    derivative -= np.diag(derivative.sum(axis=1))
    generator = np.zeros((len(now), *(size + _NODES * len(delayed_species),) * 2), now.dtype)
    generator[:, :size, :size] = now
    for block, species in enumerate(delayed_species):
        samples = np.r_[species, size + _NODES * block + np.arange(_NODES)]
        generator[:, samples[1:, None], samples] = derivative[1:]
        generator[:, :size, samples[-1]] = then[:, :, species]
    return np.linalg.eigvals(generator)


def find_max_growth(roots, max_wavenumber=MAX_WAVENUMBER):
    k = max_wavenumber * np.linspace(0, 1, 200) ** 2
    rates = roots(k).real.max(axis=1)
    result = [(rates.max(), k[rates.argmax()])]
    peaks = 1 + np.flatnonzero((rates[1:-1] > rates[:-2]) & (rates[1:-1] >= rates[2:]))
    for row in peaks[np.argsort(-rates[peaks])][:2]:
        best = minimize_scalar(lambda k: -roots(np.array([k])).real.max(), bounds=k[[row - 1, row + 1]])
        result.append((-best.fun, best.x))
    return max(result)


def draw_wave_model(seed, shape):
    """A model of two or three species, whose window has both stable and unstable points."""
    generator = np.random.default_rng(seed)
    while True:
        waves = _draw_candidate(generator, shape)
        rates = [
            waves.compute_roots(np.linspace(0, MAX_WAVENUMBER, 57), draw_parameter_point(waves, generator)).real
            for _ in range(5)
        ]
        tops = np.array([rate.max() for rate in rates])
        if tops.min() < 0 < tops.max() and max(rate[24:].max() for rate in rates) < 0:
            return waves


def draw_parameter_point(waves, generator):
    return {name: float(generator.uniform(*ends)) for name, ends in waves.axes.items()}


def _draw_candidate(generator, shape):
    def draw_uniform(low, high):
        return round(float(generator.uniform(low, high)), 2)

    count, is_1d = int(generator.integers(2, 4)), shape in ("ring", "line")
    diffusions = [round(10 ** draw_uniform(-1.2, 0.5), 2) for _ in range(count)]
    terms = [Term(row, row, size, "lap") for row, size in enumerate(diffusions)]
    terms += [
        Term(row, column, draw_uniform(-1.6, 0.5) if row == column else draw_uniform(-1.6, 1.6))
        for row in range(count)
        for column in range(count)
    ]
    terms.append(Term(0, int(generator.integers(2)), 1.0, parameter="a"))
    axes = {"b": (0.1, 2.0)}
    features = [name for name in FEATURES if is_1d or name != "advection"]
    for order, feature in enumerate(generator.choice(features, generator.integers(1, 4), replace=False)):
        row, column = generator.integers(count, size=2).tolist()
        parameter = "" if order else "b"
        if feature in ("taxis", "memory"):
            terms.append(Term(0, 1, draw_uniform(-2, 2), "lap", parameter, feature == "memory"))
        elif feature == "fourth":
            terms += [
                Term(row, row, -draw_uniform(0.1, 1), "fourth"),
                Term(row, row, -draw_uniform(0, 2.5), "lap", parameter),
            ]
        elif feature == "advection":
            terms.append(Term(row, row, draw_uniform(-4, 4), "dx", parameter))
        elif feature == "adhesion":
            terms.append(Term(row, row, round(draw_uniform(-1.5, 2) * diffusions[row], 2), "adhesion", parameter))
        else:
            is_delayed = feature == "delay" or generator.random() < 0.3
            operator = "value" if feature == "delay" else str(feature)
            terms.append(Term(row, column, draw_uniform(-3, 1), operator, parameter, is_delayed))
    if any(term.is_delayed for term in terms):
        axes["tau"] = (0.0, 2.0)
    if any(term.operator in ("top-hat", "gaussian", "adhesion") for term in terms):
        axes["R"] = (0.5, 3.0)
    if shape in ("ring", "rectangle"):
        axes["L"] = (2.0, 7.0)
    other = str(generator.choice(list(axes)))
    length = draw_uniform(3, 9) if is_1d else draw_uniform(2, 5)
    width = length if generator.random() < 0.3 else draw_uniform(1, 4)
    parameters = {
        "a": 0.0,
        "b": 1.0,
        "tau": draw_uniform(0.3, 1.5),
        "R": draw_uniform(0.7, 2.5),
        "L": length,
        "W": width,
    }
    return WaveModel(shape, terms, parameters, {"a": (-1.5, 1.5), other: axes[other]})
