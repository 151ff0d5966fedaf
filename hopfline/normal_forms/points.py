"""The normal forms of bifurcation points."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hopfline.model.model import Model
from hopfline.model.singularities.corners import describe_corner
from hopfline.normal_forms import grouping, monomials
from hopfline.normal_forms.coefficients import ResonantTerm
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.homological import CenterManifoldExpansion
from hopfline.normal_forms.monomials import Powers, build_cubic_monomial, list_mode_zero_terms
from hopfline.numerics.arrays import Bools, Complexes, Floats, Ints
from hopfline.space.domain import get_domain
from hopfline.space.labels import Mode
from hopfline.space.profile import Profile
from hopfline.spectra.relaxed import get_original_model

# A term is resonant if its detuning is below this fraction of the lower frequency.
NEAR_RESONANCE_TOLERANCE = 0.05
# A sum below this fraction of its terms is the error in the position of the point.
_CANCELLATION_TOLERANCE = 1e-9
# A term is zero if it is below this fraction of the linear terms at amplitudes where the others match them.
_NEGLIGIBLE_FRACTION = 1e-6
_ROUNDING_TOLERANCE = 1e-15
_UNDEFINED = complex(np.nan, np.nan)
_FIFTH_ORDER_KINDS = ("generalized-hopf", "degenerate-turing")


@dataclass
class _CoefficientBatch:
    """Coefficients with the points on the last axis. One of `resonant` is zero where it is not resonant."""

    linear: Complexes
    cubic: Complexes
    constant: Floats
    named: dict[str, Complexes] = field(default_factory=dict)
    resonant: list[tuple[int, Powers, Complexes]] = field(default_factory=list)


def compute_normal_forms(
    model: Model,
    kind: str,
    values: Floats,
    states: Floats,
    modes: Ints,
    omegas: Floats,
    parameter_names: Sequence[str],
    unstable: Ints,
    spans: Floats | None = None,
) -> list[NormalForm]:
    """Return the normal form at each row of `values` and `states`. `modes` and `omegas` are (points, critical roots).

    `parameter_names` are the unfolding parameters, and `spans` a typical change of each, by default its value in
    `model`. `unstable` counts the other roots with positive real part.
    """
    if len(values) == 0:
        return []
    spans = np.array([abs(model.parameters[name]) or 1.0 for name in parameter_names]) if spans is None else spans
    named_spans = dict(zip(parameter_names, spans.tolist(), strict=True))
    values, states, omegas = (np.asarray(array, dtype=float) for array in (values, states, omegas))
    domain, modes, forms = get_domain(model), np.asarray(modes, dtype=int), dict[int, NormalForm]()
    members = [[domain.get_labels(mode) for mode in row] for row in modes.tolist()]
    # Two steady modes of one wavenumber, as on a square, have a normal form together.
    is_pair = np.array([kind == "turing" and len(row[0]) == 2 for row in members])
    for has_pairs in set(is_pair.tolist()):
        rows = np.flatnonzero(is_pair == has_pairs).tolist()
        labels = [members[row][0] if has_pairs else [group[0] for group in members[row]] for row in rows]
        waves = np.array(labels) if has_pairs else domain.get_wavevectors(modes[rows])
        frequencies = np.zeros((len(rows), 2)) if has_pairs else omegas[rows]
        batch = _compute_forms(model, kind, values[rows], states[rows], waves, labels, frequencies, named_spans)
        for row, form in zip(rows, batch, strict=True):
            has_extra_waves = not has_pairs and (max(map(len, members[row])) > 1 or _has_extra_waves(form))
            forms[row] = replace(form, unstable=int(unstable[row]), has_extra_waves=has_extra_waves)
    return [forms[row] for row in range(len(values))]


def _has_extra_waves(form: NormalForm) -> bool:
    """Return whether symmetry makes more waves critical than the form has equations."""
    roots = zip(form.modes, form.omegas, strict=True)
    waves = [omega for mode, omega in roots if form.symmetry.get_block_multiplicity(0, mode) > 1]
    is_simple = form.kind in ("hopf", "turing")
    if form.shape.dimension == 2:
        return bool(waves) and (any(waves) or not is_simple)
    return bool(waves) and not is_simple and (any(waves) or form.kind == "bogdanov-takens")


def _compute_forms(
    model: Model, kind: str, values: Floats, states: Floats, waves: Floats, labels: list[list[Mode]], omegas: Floats,
    spans: dict[str, float],
) -> list[NormalForm]:  # fmt: skip
    domain, is_constant, forms = get_domain(model), get_domain(model).has_wave_modes, {}
    waves = grouping.orient_wavevectors(model, values, states, waves, omegas)
    lengths = np.linalg.norm(waves * domain.compute_wavevector_units(values).T[:, None], axis=-1)
    wavenumbers = np.where(waves[..., 0] < 0, -lengths, lengths).tolist()
    is_double, order = kind == "bogdanov-takens", 5 if kind in _FIFTH_ORDER_KINDS else 3
    with np.errstate(all="ignore"):
        for points, expansion in grouping.generate_expansions(model, values, states, waves, omegas, order, is_double):
            if is_double:
                batch = _compute_double_zero_batch(expansion, spans)
            else:
                batch = _compute_simple_root_batch(expansion, spans, omegas[points].T)
            vectors = [_make_real(expansion, j, expansion.compute_eigenvector(j)) for j in range(omegas.shape[1])]
            arrays = (batch.linear, batch.cubic, batch.constant, np.array(vectors)[:, : states.shape[1]])
            rows = zip(points.tolist(), *(np.moveaxis(array, -1, 0).tolist() for array in arrays), strict=True)
            for row, (point, linear, cubic, constant, vector) in enumerate(rows):
                profiles = () if is_constant else build_eigenfunctions(_with_values(model, values[point]), vector)
                forms[point] = NormalForm(
                    kind=kind,
                    modes=labels[point],
                    omegas=omegas[point].tolist(),
                    linear=[dict(zip(spans, slopes, strict=True)) for slopes in linear[: len(labels[point])]],
                    cubic=cubic,
                    constant=dict(zip(spans, constant, strict=False)),
                    coefficients={name: complex(array[row]) for name, array in batch.named.items()},
                    resonant_terms=[ResonantTerm(j, p, complex(c[row])) for j, p, c in batch.resonant if c[row] != 0],
                    vectors=list(map(evaluate_at_peak, profiles)) or vector,
                    eigenfunctions=profiles,
                    species=model.species,
                    spatial=domain.has_modes,
                    unstable=0,
                    shape=model.shape,
                    has_advection=domain.symmetry.is_directed(1),
                    wavenumbers=tuple(wavenumbers[point]) if domain.wavenumber_columns else (),
                )
    is_corner = kind == "corner"
    orders = np.ones(len(values)) if is_corner else grouping.find_discontinuity_orders(model, values, states, order)
    for point in np.flatnonzero(orders <= order).tolist():
        corner = describe_corner(get_original_model(model), values[point], states[point])
        forms[point] = _drop_one_sided_terms(forms[point], corner, orders[point])
    return [forms[point] for point in range(len(values))]


def _with_values(model: Model, values: Floats) -> Model:
    return replace(model, parameters=dict(zip(model.parameters, values.tolist(), strict=True)))


def build_eigenfunctions(model: Model, vectors: Sequence[Sequence[complex] | Complexes]) -> tuple[Profile, ...]:
    """Convert state vectors to profiles. A model with wave modes has none."""
    return tuple(filter(None, (Profile.from_state(model, np.array(vector)) for vector in vectors)))


def evaluate_at_peak(eigenfunction: Profile) -> list[complex]:
    """Return the values of `eigenfunction` at the position where one of its components is 1."""
    peak_values = eigenfunction.evaluate(eigenfunction.find_peak_positions())
    is_other = np.nan_to_num(np.abs(peak_values.diagonal() - 1)) > _CANCELLATION_TOLERANCE
    return peak_values[:, is_other.argmin()].tolist()


def _drop_one_sided_terms(form: NormalForm, corner: str, order: float) -> NormalForm:
    """Return `form` without the coefficients that are undefined if derivatives are discontinuous from `order` on."""
    has_speed = order >= grouping.MIN_ORDER_FOR_CROSSING_SPEED
    linear = [row if has_speed else dict.fromkeys(row, _UNDEFINED) for row in form.linear]
    cubic = [[_UNDEFINED] * len(row) for row in form.cubic]
    vectors = [row if order > 1 else [_UNDEFINED] * len(row) for row in form.vectors]
    form = replace(form, constant={}, coefficients={}, resonant_terms=[])
    return replace(form, linear=linear, cubic=cubic, vectors=vectors, corner=corner)


def _make_real(expansion: CenterManifoldExpansion, j: int, numbers: Complexes) -> Complexes:
    """Drop the imaginary part, which is rounding error, if root `j` is steady."""
    return numbers if any(expansion.roots[j].frequency) else numbers.real + 0j


def _round_coefficient(expansion: CenterManifoldExpansion, j: int, powers: Powers) -> Complexes:
    """Return a coefficient, with its real part set to zero if that is only rounding error."""
    value = _make_real(expansion, j, expansion.compute_coefficient(j, powers))
    is_rounding = np.abs(value.real) < _CANCELLATION_TOLERANCE * expansion.compute_coefficient_bound(j, powers)
    return np.where(is_rounding, value - value.real, value)


def _compute_simple_root_batch(
    expansion: CenterManifoldExpansion, spans: dict[str, float], omegas: Floats
) -> _CoefficientBatch:
    """`spans` has a typical change of each parameter, used as its magnitude where its value is about zero."""
    roots, count, indices = expansion.roots, omegas.shape[1], range(len(expansion.roots))
    slopes = [_make_real(expansion, j, expansion.compute_root_derivative(j, name)) for j in indices for name in spans]
    cubics = [[_round_coefficient(expansion, j, build_cubic_monomial(roots, j, k)) for k in indices] for j in indices]
    linear = np.reshape(slopes, (len(roots), len(spans), count))
    batch = _CoefficientBatch(linear, np.array(cubics), np.empty((0, count)))
    if len(omegas) == 2:
        repeated = (roots[0].mode == roots[1].mode) & np.isclose(omegas[0], omegas[1], rtol=1e-7, atol=0)
        batch.linear[..., repeated] = batch.cubic[..., repeated] = np.nan
    if expansion.jet.order == 5:
        quintic = monomials.build_monomial(len(roots), 0, 0, 0, *[int(roots[0].is_complex)] * 2)
        batch.named["quintic"] = _round_coefficient(expansion, 0, quintic)

    sizes = np.abs(expansion.jet.values[:, list(map(list(expansion.jet.model.parameters).index, spans))].T)
    typical_sizes = np.reshape(list(spans.values()), (-1, 1))
    sizes = np.where(sizes < _NEGLIGIBLE_FRACTION * typical_sizes, typical_sizes, sizes)
    rates = np.abs(batch.linear) * sizes
    batch.linear[rates < _ROUNDING_TOLERANCE * rates.max(axis=1, initial=0, keepdims=True)] = 0
    rate = rates.max(axis=(0, 1), initial=0)
    amplitudes = np.sqrt(rate / np.abs(batch.cubic).max(axis=0))

    def compute_if_significant(j: int, powers: Powers) -> Complexes:
        value = _round_coefficient(expansion, j, powers)
        monomial_size = np.prod([amplitudes[i // 2] ** power for i, power in enumerate(powers)], axis=0)
        return np.where(np.abs(value) * monomial_size / amplitudes[j] < _NEGLIGIBLE_FRACTION * rate, 0, value)

    steady = next((j for j in indices if not any(roots[j].mode) and not any(roots[j].frequency)), None)
    if steady is not None:
        standard = list_mode_zero_terms(steady, [root.is_complex for root in roots])
        batch.named |= {name: compute_if_significant(*term) for name, term in standard.items()}
        batch.constant = np.reshape([expansion.compute_constant_term(steady, name) for name in spans], sizes.shape)
        amplitude = np.fmin(amplitudes[steady], rate / np.abs(batch.named["quadratic"]))
        threshold = _NEGLIGIBLE_FRACTION / 10 * rate * np.where(np.isfinite(amplitude), amplitude, 0)
        left = expansion.compute_critical_vectors(steady).left
        for name, constants, size in zip(spans, batch.constant, sizes, strict=True):
            bound = np.abs(left * expansion.compute_parameter_derivative(name)).sum(axis=0)
            constants[np.abs(constants) < np.fmax(_CANCELLATION_TOLERANCE * bound, threshold / size)] = 0
        _differentiate_along_branch(expansion, steady, spans, batch)
    elif len(roots) == 3:
        batch.named["quadratic"] = compute_if_significant(0, monomials.build_monomial(3, 3, 5))
    elif len(omegas) == 2:
        for j, powers, is_near in _find_resonances(expansion, omegas):
            batch.resonant.append((j, powers, np.where(is_near, compute_if_significant(j, powers), 0)))
    return batch


def _find_resonances(expansion: CenterManifoldExpansion, omegas: Floats) -> list[tuple[int, Powers, Bools]]:
    """Return the nongeneric terms that the modes allow, each with a mask of the points at which it is resonant."""
    roots = expansion.roots
    tolerance = NEAR_RESONANCE_TOLERANCE * omegas.min(axis=0)
    resonances = []
    for j, root in enumerate(roots):
        generic = [build_cubic_monomial(roots, j, k) for k in range(len(roots))]
        for powers in (*monomials.generate_monomials(roots, 2), *monomials.generate_monomials(roots, 3)):
            if powers not in generic and root.mode in monomials.compute_modes(roots, powers):
                is_near = np.abs(np.subtract(powers[::2], powers[1::2]) @ omegas - omegas[j]) <= tolerance
                resonances += [(j, powers, is_near)] if is_near.any() else []
    return resonances


def _differentiate_along_branch(
    expansion: CenterManifoldExpansion, steady: int, parameter_names: Collection[str], batch: _CoefficientBatch
) -> None:
    """At a branch point, make `linear` the derivative along the branch of equilibria on which z changes least."""
    quadratic = batch.named["quadratic"].real
    is_branch_point = ~batch.constant.any(axis=0)
    for column, name in enumerate(parameter_names if is_branch_point.any() else ()):
        slope, curvature = batch.linear[steady, column].real, expansion.compute_second_order_constant(steady, name)
        root = np.sqrt(np.maximum(slope**2 - 4 * quadratic * curvature, 0))
        step = -2 * curvature / (slope + np.copysign(root, slope))
        step = np.where(is_branch_point & np.isfinite(step), step, 0)
        for j in range(len(expansion.roots)):
            batch.linear[j, column] += step * (2 * quadratic if j == steady else batch.named["coupling"])


def _compute_double_zero_batch(expansion: CenterManifoldExpansion, names: Collection[str]) -> _CoefficientBatch:
    count = len(expansion.jet.values)
    batch = _CoefficientBatch(np.empty((0, len(names), count)), np.empty((0, 0, count)), np.empty((0, count)))
    if expansion.roots[0].is_complex:
        return batch
    a3, b3 = _round_coefficient(expansion, 0, (3, 0)), _round_coefficient(expansion, 0, (2, 1))
    if not any(expansion.roots[0].mode):
        a2, b2 = _round_coefficient(expansion, 0, (2, 0)), _round_coefficient(expansion, 0, (1, 1))
        # Both ratios are independent of the units of time and amplitude.
        is_odd = (np.maximum(np.abs(b2), np.abs(a2 * b3 / a3)) < _NEGLIGIBLE_FRACTION * np.sqrt(np.abs(a3))) & (b3 != 0)
        batch.named = {"a2": np.where(is_odd, 0, a2), "b2": np.where(is_odd, 0, b2)}
        batch.constant = np.reshape([expansion.compute_constant_term(0, name) for name in names], (len(names), count))
    batch.named |= {"a3": a3, "b3": b3}
    return batch
