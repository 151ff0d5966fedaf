"""Expand definitions, delays and spatial derivatives into a function of terms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import symengine as se

from hopfline.model.parsing.calculus import apply_delay, generate_derivative_summands
from hopfline.model.parsing.definitions import Definition
from hopfline.model.parsing.expressions import (
    NONSMOOTH_FUNCTIONS,
    DifferentiationCost,
    DivisionByZeroError,
    ExpressionBuilder,
    build_vector,
    differentiate,
    get_components,
    is_finite,
    is_vector,
    substitute,
)
from hopfline.model.parsing.suggestions import suggest_name
from hopfline.model.parsing.syntax import SyntaxNode
from hopfline.model.terms import Expr, Shape, T, TermTable, X, Y, find_nodes, make_parameter_symbol
from hopfline.runtime import limits
from hopfline.runtime.diagnostics import Diagnostic, build_warning

# The other forms are special only in a file that does not declare their names.
RESERVED_FORMS = ("dx", "lap", "mean", "memory", "kernel")
_DIVERGENCES = ("dx", "dy", "div", "lap")
_ZERO = se.Integer(0)


class FluxForm(NamedTuple):
    """source + dx(flux) + dy(y_flux)"""

    source: Expr
    flux: Expr = _ZERO
    y_flux: Expr = _ZERO


class EquationExpander(ExpressionBuilder):
    """Expands the equations of one model. `forms` maps each operator of the language to its handler."""

    def __init__(
        self, species: Sequence[str], parameters: Sequence[str], definitions: Mapping[str, Definition], shape: Shape
    ) -> None:
        self.table = TermTable()
        self.declared = {*species, *parameters, *definitions}
        coordinates = [("x", X), ("y", Y)][: shape.dimension]
        self._coordinates = {name: symbol for name, symbol in coordinates if name not in self.declared}
        names = {name: make_parameter_symbol(name) for name in parameters}
        names |= {name: self.table.add_species(index) for index, name in enumerate(species)}
        super().__init__(names | self._coordinates)
        self.species, self.parameters, self.shape = list(species), parameters, shape
        self.definitions = {name: entry.body for name, entry in definitions.items() if not entry.arguments}
        self.functions = {name: entry for name, entry in definitions.items() if entry.arguments}
        self.arities = {name: len(entry.arguments) for name, entry in definitions.items()}
        self.forms: dict[str, Callable[[SyntaxNode], Expr]] = {
            **dict.fromkeys(_DIVERGENCES, lambda node: self.combine_fluxes(self._expand_divergence(node), node)),
            "grad": self._expand_grad,
        }
        self.forms_used: dict[str, SyntaxNode] = {}
        self.diagnostics: list[Diagnostic] = []
        self.cost = DifferentiationCost()
        self._open_definitions: list[str] = []

    def expand_equation(self, node: SyntaxNode) -> FluxForm:
        return FluxForm(*(self.regularize(self.require_scalar(part, node), node) for part in self._split_fluxes(node)))

    def combine_fluxes(self, parts: FluxForm, node: SyntaxNode) -> Expr:
        derivatives = (self.build_derivative(flux, node, axis) for axis, flux in enumerate(parts[1:]) if flux != 0)
        return se.Add(parts.source, *derivatives)

    def build_constant(self, node: SyntaxNode, role: str) -> Expr:
        value = self.build_expression(node)
        if not self.table.is_constant(value):
            raise node.make_error(f"{role} may depend on parameters only.")
        return value

    def build_guesses(self, nodes: Mapping[str, SyntaxNode]) -> dict[str, Expr]:
        """Return the initial guess of the equilibrium. Each entry may refer to earlier ones."""
        guesses: dict[str, Expr] = {}
        for name, node in nodes.items():
            earlier = {self.names[species]: value for species, value in guesses.items()}
            guesses[name] = self.require_finite(substitute(self.build_expression(node), earlier), node)
            if self.table.find_terms(guesses[name]) or Y in guesses[name].free_symbols:
                raise node.make_error("a guess may depend on parameters, on x and on the guesses above it only.")
            if X in guesses[name].free_symbols and self.shape is not Shape.INTERVAL:
                raise node.make_error(f"on a {self.shape} the guess is a constant state. Remove x from it.")
        return guesses

    def build_derivative(self, expression: Expr, node: SyntaxNode, axis: int = 0) -> Expr:
        """Return the total derivative with respect to x (axis 0) or y (axis 1)."""
        expression = self.singularities.regularize(expression)
        if not self.cost.try_charge(expression, len(self.table.find_terms(expression)) + 1):
            raise node.make_error("the derivatives in x pass the limit on their size. Simplify the model.")
        parts = generate_derivative_summands(self.table, expression, axis)
        total = [next(parts)]
        for part in parts:
            total.append(part)
            self.count_nodes(sum(bool(inner.args) for inner in find_nodes(part, se.Basic)), node)
        if self.table.compute_spatial_order(derivative := se.Add(*total)) > limits.MAX_SPATIAL_ORDER:
            raise node.make_error("derivatives in space go to fourth order only, counted over all that are nested.")
        return derivative

    def build_gradient(self, value: Expr, node: SyntaxNode) -> list[Expr]:
        return [self.build_derivative(value, node, axis) for axis in range(self.shape.dimension)]

    def _expand_grad(self, node: SyntaxNode) -> Expr:
        self.require_domain(node)
        derivatives = self.build_gradient(self.require_scalar(self.visit(self.get_only_argument(node)), node), node)
        return build_vector(derivatives) if len(derivatives) == 2 else derivatives[0]

    def _expand_divergence(self, node: SyntaxNode) -> FluxForm:
        """Return a call of dx, dy, div or lap in flux form."""
        self.require_domain(node)
        self.forms_used.setdefault(node.text, node)
        operand = self.visit(self.get_only_argument(node))
        if node.text == "div" and self.shape.dimension == 2:
            if operand != 0 and not is_vector(operand):
                raise node.make_error(
                    "in two dimensions div(...) takes a vector, as in div(v*grad(u)). For a flow along x write dx(q*u)."
                )
            return FluxForm(_ZERO, *get_components(operand))
        self.require_scalar(operand, node)
        if node.text == "dy" and self.shape.dimension < 2:
            raise node.make_error('dy(...) needs two dimensions. Write shape = "rectangle" or "plane" under [domain].')
        if node.text == "lap":
            return FluxForm(_ZERO, *self.build_gradient(operand, node))
        return FluxForm(_ZERO, y_flux=operand) if node.text == "dy" else FluxForm(_ZERO, operand)

    def _split_fluxes(self, node: SyntaxNode) -> FluxForm:
        if node.kind == "sum":
            parts = [self._split_fluxes(child) for child in node.children]
            return FluxForm(*(self.add_parts(row, node) for row in zip(*parts, strict=True)))
        if node.kind == "call" and node.text in _DIVERGENCES and node.text not in self.declared:
            return self._expand_divergence(node)
        if node.kind == "name" and node.text in self.definitions:
            with self._enter_definition(node) as body:
                return self._split_fluxes(body)
        if node.kind == "call" and node.text in self.functions:
            return self._apply_definition(node, self._split_fluxes)
        if node.kind == "product":
            return self._split_product(node)
        return FluxForm(self.visit(node))

    def _split_product(self, node: SyntaxNode) -> FluxForm:
        parts = [
            self._split_fluxes(child) if sign == "*" else FluxForm(self.build_reciprocal(child))
            for sign, child in zip(node.signs, node.children, strict=True)
        ]
        varying = [part for part in parts if part != FluxForm(part.source) or not self.table.is_constant(part.source)]
        if len(varying) == 1:
            factor = se.Mul(*(part.source for part in parts if part is not varying[0]))
            return FluxForm(*(factor * part for part in varying[0]))
        return FluxForm(self.multiply_parts([self.combine_fluxes(part, node) for part in parts], node))

    @contextmanager
    def _enter_definition(self, node: SyntaxNode) -> Iterator[SyntaxNode]:
        if node.text in self._open_definitions:
            raise node.make_error(f"the definition of '{node.text}' refers to itself.")
        if len(self._open_definitions) >= limits.MAX_NESTING:
            raise node.make_error(f"definitions nest deeper than the limit of {limits.MAX_NESTING}.")
        self.used_names.add(node.text)
        self._open_definitions.append(node.text)
        yield self.definitions[node.text]
        self._open_definitions.pop()

    def _apply_definition(self, call: SyntaxNode, expand: Callable[[SyntaxNode], FluxForm]) -> FluxForm:
        """Inline `call` and `expand` it. If that divides 0 by 0, as f(0) may, return the limit."""
        saved_state = self.names, self.depth, self.exponent_product, list(self._open_definitions)
        try:
            return expand(self._inline_call(call))
        except DivisionByZeroError as error:
            self.names, self.depth, self.exponent_product, self._open_definitions = saved_state
            constants, arguments, offsets = {"pi", "π", *self.parameters}, list(call.children), {}
            for index, child in enumerate(call.children):
                if child.collect_names() <= constants:
                    name = f"offset:{len(self.names) + index}"
                    offsets[name], arguments[index] = se.Symbol(name), child.add_name(name)
            with self.bind_names(offsets):
                parts = expand(self._inline_call(replace(call, children=tuple(arguments))))
            at_zero = dict.fromkeys(offsets.values(), _ZERO)
            limit = FluxForm(*(substitute(self.regularize(part, call), at_zero) for part in parts))
            if not all(map(is_finite, limit)):
                raise error from None
            return limit

    def _inline_call(self, call: SyntaxNode) -> SyntaxNode:
        function = self.functions[call.text]
        self.used_names.add(call.text)
        tree = function.inline_call(call, {*self.species, *self.definitions})
        # An unused argument is never built, but an unknown name in it is still an error.
        for part in function.iterate_unused_nodes(call):
            self.count_nodes(1, call)
            if part.kind == "name" and part.text not in (*self.names, *self.definitions, "t"):
                self.visit_name(part)
        self.count_nodes(1, call)
        return tree

    @contextmanager
    def bind_names(self, symbols: Mapping[str, Expr]) -> Iterator[None]:
        saved_names = self.names
        self.names = {**saved_names, **symbols}
        yield
        self.names = saved_names

    def visit_name(self, node: SyntaxNode) -> Expr:
        if node.text in self.definitions:
            with self._enter_definition(node) as body:
                return self.visit(body)
        if node.text in self.functions and node.text not in self.names:
            raise node.make_error(f"'{node.text}' is defined with arguments. Write {self.functions[node.text].usage}.")
        if node.text in self.forms and node.text not in self.names:
            raise node.make_error(f"'{node.text}' is a function. Write {node.text}(...), or declare a parameter.")
        return super().visit_name(node)

    def visit_power(self, node: SyntaxNode) -> Expr:
        power = super().visit_power(node)
        if node.children[0].text == "e" and "e" not in self.species and node.children[1].collect_names():
            template = "{location}: e^... is a power of your own 'e'. The exponential is exp(...)."
            self.diagnostics.append(build_warning("power-of-e", template, location=node.source.location))
        return power

    def suggest_fix(self, unknown: str) -> str:
        if unknown == "t":
            return "Time may appear only in a delayed value such as u(t - tau)."
        if unknown == "x":
            return 'Add a [domain] with length = "...", or declare x under [parameters].'
        if unknown in NONSMOOTH_FUNCTIONS:
            return f"Write {unknown}(...) for the function, or declare {unknown} under [parameters]."
        if unknown in ("e", "E"):
            return f"Write exp(...) for the exponential, or declare {unknown} under [parameters]."
        known = [*self.names, *self.definitions]
        for key in self.species:
            if key in (f"{unknown}_t", f"{unknown}t", f"d{unknown}", f"d{unknown}dt", f"d{unknown}_dt"):
                return f"If '{key}' means d{unknown}/dt, name the equation after the species: {unknown} = \"...\"."
        stem, _, suffix = unknown.rpartition("_")
        if stem in self.species and suffix in ("x", "xx"):
            return f"Write {'dx' if suffix == 'x' else 'lap'}({stem})."
        if stem in self.species and suffix == "t":
            return "There are no derivatives in time on a right-hand side. Put in the species' own equation."
        if stem in self.species and suffix in known:
            return f"For a delayed value write {stem}(t - {suffix}). A new parameter goes under [parameters]."
        for index in range(1, min(len(unknown), 100)):
            left, right = unknown[:index], unknown[index:]
            if right in self.species and (left in known or left == "Δ"):
                return f"Did you mean {f'{left}*{right}' if left in known else f'lap({right})'}?"
        return f"{suggest_name(unknown, known)} A new parameter goes under [parameters]."

    def list_functions(self) -> list[str]:
        return [*super().list_functions(), *self.forms, *self.functions]

    def visit_call(self, node: SyntaxNode) -> Expr:
        if node.text in self.species or node.text in self.definitions:
            return self._expand_delay(self.visit_name(node), node.children, node)
        if node.text in self.functions:
            return self._apply_definition(node, lambda tree: FluxForm(self.visit(tree))).source
        if node.text in self.forms and node.text not in self.declared:
            return self.forms[node.text](node)
        return super().visit_call(node)

    def require_domain(self, node: SyntaxNode) -> None:
        if self.shape is Shape.POINT:
            raise node.make_error(f'{node.text}(...) needs space. Add a [domain] with length = "...".')

    def visit_delayed(self, node: SyntaxNode) -> Expr:
        return self._expand_delay(self.visit(node.children[0]), node.children[1:], node)

    def _expand_delay(self, value: Expr, arguments: Sequence[SyntaxNode], node: SyntaxNode) -> Expr:
        times = [child for child in arguments if not (child.kind == "name" and child.text in self._coordinates)]
        with self.bind_names({"t": T}):
            delay = T - self.build_expression(times[0]) if len(times) == 1 else T
        if differentiate(delay, T) != 0 or any(T in part.free_symbols for part in delay.atoms(se.Piecewise)):
            name = node.text
            hint = f'{name} alone for its value (or define it as "{name}(s)" to give it an argument), '
            raise node.make_error(
                f"'{name}(...)' is ambiguous. Write {hint if name in self.definitions else ''}"
                f"{name}*(...) to multiply, or {name}(t - tau) for a delayed value."
            )
        delay = self.require_finite(delay.subs({T: 0}), node)
        if not self.table.is_constant(delay):
            raise node.make_error("a delay may depend on parameters only, not on species or x.")
        if delay.is_Number and float(delay) < 0:
            raise node.make_error(f"the delay is negative, which looks into the future. Write {node.text}(t - ...).")
        delayed_value = apply_delay(self.table, value, delay)
        self.check_delay_count(node)
        return delayed_value

    def check_delay_count(self, node: SyntaxNode) -> None:
        if len(self.table.delays) > limits.MAX_DELAYS + 1:
            raise node.make_error(f"the model has more than the limit of {limits.MAX_DELAYS} different delays.")
