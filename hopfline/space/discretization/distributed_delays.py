"""Elimination of distributed delays from the equations on a grid.

For steady states and their roots, each integral is lumped into one delayed value, whose factor is the transform of the
kernel. For time integration it is replaced by a quadrature rule, with one discrete delay per node.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import symengine as se

from hopfline.model.kernels.kernel_integrals import PANEL_NODES, compute_delay_mass
from hopfline.model.kernels.kernel_segments import Density, split_at_corners
from hopfline.model.model import Model, cache_on_model
from hopfline.model.parsing.calculus import apply_delay, compute_term_closure
from hopfline.model.parsing.expressions import substitute
from hopfline.model.terms import DistributedDelay, Expr, OperatorIndex, T, Term, TermTable
from hopfline.numerics.arrays import Floats
from hopfline.runtime.errors import ComputationError
from hopfline.space.features import evaluate_on_grid

# The error of a panel on a constant, relative to the L1 norm of the kernel.
_CONSTANT_TOLERANCE = 1e-12
# The same on an oscillation.
_OSCILLATION_TOLERANCE = 1e-8
# A panel with less than this fraction of that norm is dropped.
_MIN_PANEL_MASS = 1e-15
_INITIAL_PANELS = 2
_MAX_PANELS = 150
_MIN_PANEL_WIDTH = 1e-24
# The integral of a kernel counts as 0 below this fraction of its peak times its span.
_MIN_RELATIVE_INTEGRAL = 1e-6
# The offset for a kernel that underflows. Its square and its reciprocal are still finite.
_MIN_KERNEL_OFFSET = 1e-100

# Yields the weight and lag of each value that replaces a distributed delay.
DelayRule = Callable[[DistributedDelay], Iterator[tuple[Expr, Expr, DistributedDelay | None]]]
# The index of a smooth segment of the kernel, and the start and end of the panel as fractions of it.
Panel = tuple[int, float, float]


@cache_on_model
def has_distributed_delay(model: Model) -> bool:
    """Return whether the model has a past(...) term, or approximates a model that has one."""
    table, parts = TermTable.from_model(model), map(se.sympify, (*model.sources, *model.fluxes))
    return model.exact is not None or any(map(table.has_distributed_delay, parts))


def lump_distributed_delays(model: Model) -> Model:
    """Return the model in which a term with a distributed delay denotes its kernel-weighted mean."""
    if model.exact is not None or not has_distributed_delay(model):
        return model
    offsets = {delay: _choose_kernel_offset(model, delay) for delay in filter(None, model.distributed_delays)}

    def generate_nodes(delay: DistributedDelay) -> Iterator[tuple[Expr, Expr, DistributedDelay]]:
        offset = offsets[delay]
        kernels = (delay.kernel,) if offset == 0 else (delay.kernel + offset, -offset)
        parts = [delay._replace(kernel=kernel) for kernel in kernels]
        return ((compute_delay_mass(part), se.Integer(0), part) for part in parts)

    return _replace_distributed_delays(model, ("lumped", *offsets.values()), generate_nodes)


def _choose_kernel_offset(model: Model, delay: DistributedDelay) -> Expr:
    """Return 0, or a constant to add to a kernel whose integral vanishes: such a kernel has no weighted mean."""
    formulas = [substitute(delay.kernel, {T: delay.span * node}) for node in PANEL_NODES[0].tolist()]
    integral, span, *samples = np.abs(model.evaluate([compute_delay_mass(delay), delay.span, *formulas]))
    peak = max(*samples, _MIN_KERNEL_OFFSET)
    if not (integral <= _MIN_RELATIVE_INTEGRAL * peak * span and span > 0 and np.isfinite(peak)):
        return se.Integer(0)
    return se.RealDouble(2.0 ** np.ceil(np.log2(peak)))


def discretize_distributed_delays(model: Model, frequency: float) -> Model:
    """Return the model with quadrature rules that are accurate up to `frequency`, near its parameter values."""
    if not has_distributed_delay(model):
        return model
    model = model if model.exact is None else replace(model.exact, parameters=model.parameters)
    # Rounding up to a power of two lets the rewritten models be cached.
    frequency = 2.0 ** np.ceil(np.log2(frequency)) if frequency > 0 else 0.0
    rules = {delay: _refine_panels(model, delay, frequency) for delay in filter(None, model.distributed_delays)}

    def generate_nodes(delay: DistributedDelay) -> Iterator[tuple[Expr, Expr, None]]:
        segments = _get_segments(model, delay)
        for segment, low, high in rules[delay]:
            start, span, kernel = segments[segment]
            for node, weight in (PANEL_NODES.T * (high - low) + [low, 0]).tolist():
                yield weight * substitute(kernel, {T: se.RealDouble(node)}), start + span * node, None

    return _replace_distributed_delays(model, tuple(rules.values()), generate_nodes)


@cache_on_model
def _get_segments(model: Model, delay: DistributedDelay) -> list[tuple[Expr, Expr, Expr]]:
    """Return the start and width of each smooth segment, and its kernel with T rescaled to [0, 1]."""
    return [(part.start, part.width, part.rescale_function()) for part in split_at_corners(Density(*delay))]


def _refine_panels(model: Model, delay: DistributedDelay, frequency: float) -> tuple[Panel, ...]:
    """Bisect panels until their integrals converge."""
    formulas = tuple(formula for _, span, kernel in _get_segments(model, delay) for formula in (span, kernel))

    def integrate_panels(panels: Floats) -> Floats:
        """Return the integrals (3, panels) of |kernel|, the kernel, and the kernel times the oscillation."""
        widths, segments = np.diff(panels[:, 1:]), panels[:, 0].astype(int)
        nodes = panels[:, 1, None] + widths * PANEL_NODES[0]
        outputs = evaluate_on_grid(model, formulas, {T: nodes}, model.values).reshape(*nodes.shape, -1, 2)
        spans, kernels = np.moveaxis(outputs[np.arange(len(panels)), :, segments], -1, 0)
        parts = np.nan_to_num(kernels) * widths * PANEL_NODES[1]
        return np.array([np.abs(parts), parts, parts * np.exp(1j * frequency * spans * nodes)]).sum(axis=-1)

    edges = list(itertools.pairwise(np.linspace(0, 1, _INITIAL_PANELS + 1)))
    pending = np.array([(segment, *pair) for segment in range(len(formulas) // 2) for pair in edges])
    accepted, total_mass = list[tuple[Panel, float]](), abs(float(model.evaluate([compute_delay_mass(delay)])[0]))
    while len(pending):
        middles = pending[:, 1:].mean(axis=1)
        halves = np.vstack([np.c_[pending[:, :2], middles], np.c_[pending[:, 0], middles, pending[:, 2]]])
        coarse, fine = integrate_panels(pending), integrate_panels(halves).reshape(3, 2, -1).sum(axis=1)
        resolved_mass = sum(size for _, size in accepted) + fine[0].real.sum()
        total_mass, errors = max(total_mass, resolved_mass), np.abs(coarse - fine)
        has_converged = errors[1] <= _CONSTANT_TOLERANCE * total_mass
        has_converged &= errors[2] <= _OSCILLATION_TOLERANCE * total_mass
        # A kernel that is much narrower than its limits can lie entirely before the first node.
        has_converged &= (pending[:, 1] > 0) | (resolved_mass > total_mass / 2)
        has_converged |= np.diff(pending[:, 1:])[:, 0] < _MIN_PANEL_WIDTH
        converged = zip(pending[has_converged].tolist(), fine[0, has_converged].real.tolist(), strict=True)
        accepted += [((int(segment), low, high), size) for (segment, low, high), size in converged]
        pending = halves[np.tile(~has_converged, 2)]
        if len(accepted) + len(pending) > _MAX_PANELS:
            raise ComputationError(
                f"past(...) would need more than {_MAX_PANELS * PANEL_NODES.shape[1]} ages, as the solution changes "
                "many times within its limits. Narrow the limits, or write a gamma kernel as memory(...)."
            )
    return tuple(sorted(panel for panel, size in accepted if size > _MIN_PANEL_MASS * total_mass))


def _replace_distributed_delays(model: Model, key: object, rule: DelayRule) -> Model:
    if ("delay rule", key) not in model.cache:
        model.cache["delay rule", key] = _apply_delay_rule(model, rule)
    return replace(model.cache["delay rule", key], parameters=model.parameters)


def _apply_delay_rule(model: Model, rule: DelayRule) -> Model:
    table = TermTable.from_model(model)

    def rewrite(expression: Expr) -> Expr:
        return expression.xreplace({symbol: replace_term(term) for symbol, term in table.find_terms(expression)})

    def replace_term(term: Term) -> Expr:
        integrand, lag = table.get_integrand(term), table.delays[term.delay]
        inside = table.add_term(term._replace(delay=0)) if integrand is None else rewrite(integrand)
        if (delay := table.distributed_delays[term.delay]) is not None:
            parts = [weight * apply_delay(table, inside, lag + age, rest) for weight, age, rest in rule(delay)]
            inside = se.Add(*parts)
        elif integrand is None:
            return table.add_term(term)
        if integrand is None or term.operator == OperatorIndex.VALUE:
            return inside
        return table.add_term(Term(table.add_integrand(inside), 0, term.operator))

    names = ("equations", "sources", "fluxes", "y_fluxes")
    rewritten = [[rewrite(se.sympify(part)) for part in getattr(model, name)] for name in names]
    groups, terms, integrands = compute_term_closure(table, len(model.species), rewritten)
    used = {term.delay for term in terms.values()}
    distributed = tuple(delay if index in used else None for index, delay in enumerate(table.distributed_delays))
    return replace(
        model, equations=groups[0], sources=groups[1], fluxes=groups[2], y_fluxes=groups[3], terms=terms,
        integrands=integrands, delays=tuple(table.delays), distributed_delays=distributed, exact=model, cache={},
    )  # fmt: skip
