"""Expand the integrals of the model language: mean, kernel and convolve over space, past and memory over time."""

from collections.abc import Callable, Mapping, Sequence

import symengine as se

from hopfline.model.parsing.calculus import integrate_over_history, integrate_over_space
from hopfline.model.parsing.definitions import Definition
from hopfline.model.parsing.expand import EquationExpander, FluxForm
from hopfline.model.parsing.expressions import build_vector, get_components, is_vector, substitute
from hopfline.model.parsing.syntax import SyntaxNode
from hopfline.model.singularities.piecewise import build_abs
from hopfline.model.terms import Convolution, DistributedDelay, Expr, Integral, IntegralKernel, Mean, Shape, T, X, Y
from hopfline.runtime import limits

_ZERO = se.Integer(0)


class IntegralExpander(EquationExpander):
    """Also collects the equation and the input of each hidden species that `memory` adds."""

    def __init__(
        self, species: Sequence[str], parameters: Sequence[str], definitions: Mapping[str, Definition], shape: Shape
    ) -> None:
        super().__init__(species, parameters, definitions, shape)
        self.hidden_equations: list[FluxForm] = []
        self.memory_inputs: list[tuple[Expr, SyntaxNode]] = []
        self.memory_times: list[Expr] = []
        self._memories: dict[tuple[Expr, Expr, Expr, int], Expr] = {}
        self.forms |= {
            "mean": self._expand_mean,
            "kernel": self._expand_kernel,
            "convolve": self._expand_convolve,
            "past": self._expand_past,
            "memory": self._expand_memory,
        }

    def _expand_mean(self, node: SyntaxNode) -> Expr:
        self.require_domain(node)
        return self._expand_spatial_integral(self.get_only_argument(node), node, Mean())

    def _expand_kernel(self, node: SyntaxNode) -> Expr:
        self.require_domain(node)
        if self.shape is not Shape.INTERVAL:
            raise node.make_error(
                f"kernel(W, u) is for an interval. On a {self.shape} write convolve(K, u), with the "
                f"{'distance' if self.shape.dimension == 2 else 'displacement'} as x in K."
            )
        if len(node.children) != 2:
            raise node.make_error("kernel(W, u) takes two arguments: a weight in x and y, and what it multiplies.")
        if "y" in self.declared and "y" not in self.species:
            raise node.make_error("in kernel(W, u), y is the variable of integration. Rename your own 'y'.")
        with self.bind_names({"y": Y}):
            weight = self.build_expression(node.children[0])
        if self.table.find_terms(weight) or T in weight.free_symbols:
            raise node.children[0].make_error("the weight of a kernel may depend on x, y and parameters only.")
        return self._expand_spatial_integral(node.children[1], node, IntegralKernel(weight))

    def _expand_convolve(self, node: SyntaxNode) -> Expr:
        self.require_domain(node)
        arguments = _bind_arguments(node, ("K", "e", "radius"), 2, "convolve(K, u) or convolve(K, u, radius=R)")
        saved_forms, self.forms = self.forms, self.forms | {"sign": self._expand_sign}
        try:
            kernel = self._build_kernel(X, arguments["K"], "x, the displacement,")
        finally:
            self.forms = saved_forms
        radius = self.build_constant(arguments["radius"], "the radius") if "radius" in arguments else None
        if radius is None and X not in kernel.free_symbols:
            raise node.make_error("a constant kernel needs a radius. A top-hat is convolve(1/(2*R), u, radius=R).")
        return self._expand_spatial_integral(arguments["e"], node, Convolution(kernel, radius))

    def _expand_sign(self, node: SyntaxNode) -> Expr:
        """Expand sign(x). The two sides of a convolution are integrated separately, so its kernel may jump at 0."""
        argument = self.build_expression(self.get_only_argument(node))
        if not (argument / X).is_Number or argument == 0:
            raise node.make_error(
                "a kernel may jump only at x = 0, as sign(x) does. Elsewhere write tanh((x - a)/w) with a small w."
            )
        return argument / build_abs(argument)

    def _expand_past(self, node: SyntaxNode) -> Expr:
        arguments = _bind_arguments(node, ("K", "e", "a", "b"), 4, "past(K, u, a, b) for the ages from a to b")
        with self.bind_names({"t": T}):
            kernel = self._build_kernel(T, arguments["K"], "t, the age,")
        min_age, max_age = (self.build_constant(arguments[name], "a limit of past(...)") for name in "ab")
        if min_age.is_Number and float(min_age) < 0:
            raise arguments["a"].make_error("the limits are ages, so they are not negative: 0 is the present.")
        span = se.expand(max_age - min_age)
        if span.is_Number and float(span) <= 0:
            raise arguments["b"].make_error("the second limit must exceed the first. For one age write u(t - tau).")
        distribution = DistributedDelay(substitute(kernel, {T: T + min_age}), span)

        def integrate(operand: Expr) -> Expr:
            if self.table.has_distributed_delay(operand):
                raise node.make_error("past(...) cannot be inside another. Join the two kernels, or use memory(...).")
            return integrate_over_history(self.table, operand, min_age, distribution)

        value = self._integrate_operand(arguments["e"], node, integrate)
        self.check_delay_count(node)
        return value

    def _build_kernel(self, variable: Expr, node: SyntaxNode, description: str) -> Expr:
        kernel = self.build_expression(node)
        if self.table.find_terms(kernel) or kernel.free_symbols & ({X, Y, T} - {variable}):
            raise node.make_error(f"the kernel comes first, and may depend on {description} and on parameters only.")
        return kernel

    def _expand_spatial_integral(self, operand: SyntaxNode, node: SyntaxNode, integral: Integral) -> Expr:
        return self._integrate_operand(operand, node, lambda value: integrate_over_space(self.table, value, integral))

    def _integrate_operand(self, operand: SyntaxNode, node: SyntaxNode, integrate: Callable[[Expr], Expr]) -> Expr:
        def integrate_scalar(value: Expr) -> Expr:
            if T in value.free_symbols:
                raise operand.make_error("t may appear only in the kernel of past(...), and in a delayed value.")
            if not self.cost.try_charge(value, len(self.table.find_terms(value))):
                raise node.make_error(f"what is inside {node.text}(...) passes the limit on size. Simplify it.")
            return integrate(self.regularize(value, operand))

        value = self.visit(operand)
        if is_vector(value):
            return build_vector([*map(integrate_scalar, get_components(value))])
        return integrate_scalar(value)

    def _expand_memory(self, node: SyntaxNode) -> Expr:
        arguments = _bind_arguments(node, ("u", "tau", "diffusion", "order"), 2, "memory(u, tau, diffusion=0, order=1)")
        memory_input = self.build_expression(arguments["u"])
        time = self.build_constant(arguments["tau"], "the mean time of a memory")
        diffusion = _ZERO
        if "diffusion" in arguments:
            diffusion = self.build_constant(arguments["diffusion"], "a memory's diffusion")
        order = self.build_expression(arguments["order"]) if "order" in arguments else se.Integer(1)
        if not order.is_Integer or order < 1:
            raise arguments["order"].make_error("the order of a memory is a whole number from 1, written as a number.")
        if diffusion != 0:
            self.require_domain(node)
        if time.is_Number and time.is_zero:
            return memory_input
        key = (memory_input, time, diffusion, int(order))
        if key not in self._memories:
            if len(self.species) + int(order) > limits.MAX_SPECIES:
                raise node.make_error(f"with hidden ones, the model passes the limit of {limits.MAX_SPECIES} species.")
            self.memory_times.append(time)
            for _ in range(int(order)):
                stage = self.table.add_species(len(self.species))
                self.species.append(f"memory[{len(self.hidden_equations) + 1}]")
                fluxes = (diffusion * derivative for derivative in self.build_gradient(stage, node))
                self.hidden_equations.append(FluxForm(order * (memory_input - stage) / time, *fluxes))
                self.memory_inputs.append((memory_input, node))
                memory_input = stage
            self._memories[key] = memory_input
        return self._memories[key]


def _bind_arguments(node: SyntaxNode, names: Sequence[str], required_count: int, usage: str) -> dict[str, SyntaxNode]:
    """Return the arguments of a call by name. The first `required_count` of `names` are mandatory."""
    if len(node.children) > len(names):
        raise node.make_error(f"too many arguments. Write {usage}.")
    arguments: dict[str, SyntaxNode] = {}
    for positional, child in zip(names, node.children, strict=False):
        name, value = (child.text, child.children[0]) if child.kind == "keyword" else (positional, child)
        if name not in names or name in arguments:
            raise child.make_error(f"'{name}' is unknown or given twice. Write {usage}.")
        arguments[name] = value
    if not arguments.keys() >= set(names[:required_count]):
        raise node.make_error(f"an argument is missing. Write {usage}.")
    return arguments
