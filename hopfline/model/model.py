"""A validated model: its equations as functions of terms, and its parameter values."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np
import symengine as se

from hopfline.model.kernels.kernel_integrals import get_radial_densities, integrate_density, integrate_numerically
from hopfline.model.kernels.kernel_segments import Density
from hopfline.model.parsing.expressions import evaluate_constant
from hopfline.model.parsing.suggestions import suggest_name
from hopfline.model.parsing.syntax import SyntaxNode, normalize_typography, parse_expression
from hopfline.model.printing import abbreviate_expression, format_expression
from hopfline.model.tape import Tape, build_tape, evaluate_tape
from hopfline.model.terms import (
    BoundaryPair,
    Convolution,
    Expr,
    IntegralKernel,
    Mean,
    Shape,
    Term,
    TermSet,
    TermTable,
    is_constant,
    make_parameter_symbol,
)
from hopfline.numerics.arrays import Floats
from hopfline.runtime.diagnostics import Diagnosed, Diagnostic
from hopfline.runtime.errors import InputError

# Tolerance of a kernel's integral against a finer rule, relative to the integral of its absolute value.
_MASS_RTOL = 1e-9
# The square of a larger coefficient overflows.
MAX_COEFFICIENT = 1e150
_INTEGRAL_NAMES = {Mean: "mean", IntegralKernel: "kernel", Convolution: "convolve"}

_Function = TypeVar("_Function", bound=Callable[..., Any])


def cache_on_model(function: _Function) -> _Function:
    """Memoize `function(model, *args)` in `model.cache`. Its result must not depend on the parameter values."""

    @functools.wraps(function)
    def get_result(model: "Model", *args: Any) -> Any:
        key = (function, *args)
        if key not in model.cache:
            model.cache[key] = function(model, *args)
        return model.cache[key]

    return cast(_Function, get_result)


@dataclass(frozen=True, eq=False)
class Model(TermSet, Diagnosed):
    """d(species[i])/dt = equations[i] = sources[i] + dx(fluxes[i]) + dy(y_fluxes[i]).

    The expressions are in the symbols of `terms`, the parameters, X and Y. `species` ends with the hidden species of
    `memory`; the first `visible_count` are the user's. A line or plane may lack `length` and `width`. `trees` holds the
    syntax trees by section and key, and `arguments` the argument names of each definition. The signs of `switches`
    select the pieces of abs, min and max.
    """

    text: str
    name: str
    title: str
    source: str
    visible_count: int
    parameters: dict[str, float]
    defaults: dict[str, float]
    equations: tuple[Expr, ...]
    sources: tuple[Expr, ...]
    fluxes: tuple[Expr, ...]
    y_fluxes: tuple[Expr, ...]
    memory_times: tuple[Expr, ...]
    shape: Shape
    length: Expr | None
    width: Expr | None
    boundaries: tuple[BoundaryPair, ...]
    switches: tuple[Expr, ...]
    guess: dict[str, Expr]
    window: dict[str, str]
    trees: dict[str, dict[str, SyntaxNode]]
    arguments: dict[str, tuple[str, ...]]
    unused: tuple[str, ...]
    diagnostics: tuple[Diagnostic, ...]
    # Rebuilds the model from its text, name and parameters when it is unpickled.
    restore: Callable[[str, str, Mapping[str, float], bool], "Model"]
    # The original model, if this one approximates its distributed delays.
    exact: "Model | None" = None
    # The mode numbering of a rectangle, or the wavenumber grid of the line or plane.
    layout: Any = None
    # False for the model of a file whose profiles were computed in plain polynomials, whatever its coefficients.
    allows_coordinate_map: bool = True
    # Cache of tapes and other data that are independent of parameter values. `with_parameters` shares it.
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __repr__(self) -> str:
        return f"<hopfline model {self.name!r}: {', '.join(self.species[: self.visible_count])}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return self.restore, (self.text, self.name, self.parameters, self.allows_coordinate_map)

    @property
    def values(self) -> Floats:
        """The parameter values, in the order of `parameters`."""
        return np.array(list(self.parameters.values()), dtype=float)

    @property
    def parameter_symbols(self) -> list[Expr]:
        return [make_parameter_symbol(name) for name in self.parameters]

    @property
    def has_boundary_conditions(self) -> bool:
        """Whether any boundary condition is not no-flux."""
        return any(map(any, self.boundaries))

    def resolve_parameter_name(self, raw_name: str) -> str:
        """Return the name of the parameter that `raw_name` denotes, or raise InputError."""
        name = raw_name if raw_name in self.parameters else normalize_typography(str(raw_name)).strip()
        if name in self.trees["definitions"]:
            raise InputError(
                f"'{name}' is defined as {self.trees['definitions'][name].source.text[:60]!r}, so it cannot be set or "
                "varied. Choose a parameter that it depends on, or give it a number under [parameters]."
            )
        if name not in self.parameters:
            raise InputError(f"{self.name} has no parameter {name[:60]!r}. {suggest_name(name, self.parameters)}")
        return name

    def with_parameters(self, changes: Mapping[str, float | str] | None) -> "Model":
        """Return a copy with changed parameter values. A value may be text such as "1/3"."""
        values = {self.resolve_parameter_name(key): parse_number(value, key) for key, value in (changes or {}).items()}
        # Continuation does this at every step, and `replace` takes ten times as long.
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), parameters=self.parameters | values)
        return changed

    def evaluate(self, expressions: Sequence[Expr], values: Floats | None = None) -> Floats:
        """Evaluate expressions in the parameters at `values` of shape (..., parameters), by default the model's."""
        if values is not None and np.ndim(values) != 1:
            return evaluate_tape(self._get_parameter_tape(*expressions), values)
        row = tuple(self.parameters.values() if values is None else np.asarray(values).tolist())
        # The same delays and lengths are requested many times at one parameter point.
        key = ("latest values", *expressions)
        if (latest := self.cache.get(key)) is None or latest[0] != row:
            latest = self.cache[key] = row, evaluate_tape(self._get_parameter_tape(*expressions), np.array(row))
        return latest[1].copy()

    @cache_on_model
    def _get_parameter_tape(self, *expressions: Expr) -> Tape:
        return build_tape(self.parameter_symbols, expressions)

    def compute_max_delay(self) -> float:
        spans = [distribution.span if distribution else 0 for distribution in self.distributed_delays]
        return float(self.evaluate([lag + span for lag, span in zip(self.delays, spans, strict=True)]).max())

    def check_ranges(self, values: Floats | None = None, zero_allowed: bool = False) -> None:
        """Reject negative delays, and lengths and memory times that are negative or, unless `zero_allowed`, zero."""
        roles = [("delay", delay, True) for delay in self.delays[1:]]
        roles += [("memory time", time, zero_allowed) for time in self.memory_times]
        roles += [("span of ages", delay.span, True) for delay in filter(None, self.distributed_delays)]
        sizes = [("domain length", self.length), ("domain width", self.width)]
        sizes += [("radius", convolution.radius) for convolution in self.convolutions]
        roles += [(role, size, zero_allowed) for role, size in sizes if size is not None]
        for role, expression, may_vanish in roles:
            results = self.evaluate([expression], values).ravel()
            is_invalid = results < 0 if may_vanish else results <= 0
            is_invalid |= ~np.isfinite(results) & (not zero_allowed)
            if is_invalid.any():
                allowed = "finite and not negative" if role in ("delay", "span of ages") else "positive"
                raise InputError(
                    f"The {role} {abbreviate_expression(expression)} is {results[is_invalid][0]:g}. "
                    f"It must be {allowed}: change the value or the window."
                )
        self._check_masses(self.values if values is None else values, zero_allowed)
        if zero_allowed:
            return
        factors = self._get_constant_factors()
        for factor, column in zip(factors, np.abs(self.evaluate(factors, values)).T, strict=True):
            _check_magnitude(f"The coefficient {abbreviate_expression(factor)}", column)
        for name, pair in zip(self.species, self.boundaries, strict=True):
            for condition in filter(None, pair):
                results = self.evaluate(condition, values)
                if not (np.isfinite(results).all() and results[..., :2].any(axis=-1).all()):
                    raise InputError(
                        f"At these values a boundary condition of {name} is undefined, or holds neither {name} nor "
                        f"dx({name}). Change the values or the condition."
                    )

    @property
    def convolutions(self) -> list[Convolution]:
        integrals = dict.fromkeys(self.operators[term.operator].integral for term in self.terms.values())
        return [integral for integral in integrals if isinstance(integral, Convolution)]

    @cache_on_model
    def _get_constant_factors(self) -> list[Expr]:
        """Return the constant factor of each summand of the equations, and the reciprocals of the domain's sizes."""
        summands = [part for row in (*self.equations, *self.integrands) for part in se.Add.make_args(row)]
        factors = [se.Mul(*filter(is_constant, se.Mul.make_args(summand))) for summand in summands]
        factors += [1 / size for size in (self.length, self.width) if size is not None]
        return list(dict.fromkeys(factors))

    def _check_masses(self, values: Floats, undefined_allowed: bool) -> None:
        kernels = [(delay.kernel, Density(*delay)) for delay in filter(None, self.distributed_delays)]
        for convolution in self.convolutions:
            densities = get_radial_densities(convolution, self.shape.dimension)
            kernels += [(convolution.kernel, density) for density in densities]
        for kernel, density in kernels:
            reference, absolute_mass = integrate_numerically(density, self.parameter_symbols, values)
            with np.errstate(invalid="ignore"):
                error = np.abs(self.evaluate([integrate_density(density)], values)[..., 0] - reference)
                is_inaccurate = (error > _MASS_RTOL * absolute_mass) | (~np.isfinite(error) & (not undefined_allowed))
            if is_inaccurate.any():
                raise InputError(
                    f"The kernel {abbreviate_expression(kernel)} has no integral at these values, or is too sharp to "
                    "integrate. It must be finite and decay. Give it limits or a radius that fit closely round where "
                    "it matters."
                )
            if not undefined_allowed:
                _check_magnitude(f"The integral of the kernel {abbreviate_expression(kernel)}", absolute_mass)


def _check_magnitude(subject: str, magnitudes: Floats) -> None:
    if (largest := np.max(magnitudes)) > MAX_COEFFICIENT:
        raise InputError(
            f"{subject} has the magnitude {largest:.3g}, and the limit is {MAX_COEFFICIENT:g}. "
            "Change the values or the units."
        )


def parse_number(value: float | str, name: str) -> float:
    """Convert a number or a numeric expression to a finite float. `name` appears in error messages."""
    location = f"the value of {name}"
    try:
        result = evaluate_constant(parse_expression(value, location)) if isinstance(value, str) else float(value)
    except (TypeError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"The value of {name} must be a finite number.")
    return result


def format_formula(model: Model, formula: Expr) -> str:
    """Return a formula in the model's terms and parameters in the syntax of a model file."""
    symbols = formula.free_symbols & model.terms.keys()
    return format_expression(formula, {key: se.Symbol(_format_term(model, model.terms[key])) for key in symbols})


def _format_term(model: Model, term: Term) -> str:
    index, action, lag = term.species - len(model.species), model.operators[term.operator], model.delays[term.delay]
    text = model.species[term.species] if index < 0 else format_formula(model, model.integrands[index])
    if model.distributed_delays[term.delay]:
        text = f"past({text})"
    elif term.delay:
        text += f"(t - ({format_formula(model, lag)}))" if lag.is_Add else f"(t - {format_formula(model, lag)})"
    outer = [] if action.integral is None else [_INTEGRAL_NAMES[type(action.integral)]]
    outer += ["lap"] * (action.dx // 2) + ["dx"] * (action.dx % 2) if model.shape.dimension == 1 else ["dx"] * action.dx
    for name in [*outer, *["dy"] * action.dy]:
        text = f"{name}({text})"
    return text


def build_term_table(model: Model) -> TermTable:
    """Return a table of the model's delays and terms, with an undelayed copy of each term."""
    table = TermTable.from_model(model)
    for term in model.terms.values():
        table.add_term(term._replace(delay=0))
    return table


def extend_terms(model: Model, table: TermTable) -> Model:
    """Return `model` with the terms and delays that were added to `table`."""
    terms = dict(sorted(table.terms.items(), key=lambda pair: pair[1]))
    delays, distributed_delays = tuple(table.delays), tuple(table.distributed_delays)
    return replace(model, terms=terms, delays=delays, distributed_delays=distributed_delays, cache={})


def add_undelayed_terms(model: Model) -> Model:
    return extend_terms(model, build_term_table(model))


def replace_delays(expression: Expr, table: TermTable, delay: int) -> Expr:
    """Return `expression` with the delay index of each term set to `delay`."""
    changes = {symbol: table.add_term(term._replace(delay=delay)) for symbol, term in table.find_terms(expression)}
    return expression.xreplace(changes)
