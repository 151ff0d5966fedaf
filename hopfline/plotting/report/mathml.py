"""Render a model's parse trees as MathML, which browsers display without a script."""

import re
from dataclasses import replace

from markupsafe import Markup, escape

from hopfline.model.model import Model
from hopfline.model.parsing.syntax import SyntaxNode
from hopfline.plotting.symbols import split_name
from hopfline.space.domain import get_domain

_PARTIAL = '<mi mathvariant="normal">∂</mi>'
_DERIVATIVES = {
    "dx": f"<msub>{_PARTIAL}<mi>x</mi></msub>",
    "dy": f"<msub>{_PARTIAL}<mi>y</mi></msub>",
    "grad": '<mi mathvariant="normal">∇</mi>',
    "div": '<mi mathvariant="normal">∇</mi><mo>·</mo>',
    "lap": '<mi mathvariant="normal">Δ</mi>',
}
_SIGNS = {"+": "+", "-": "−"}
_ABS_NAME = "|"
_THIN_SPACE = '<mspace width="0.17em"></mspace>'


def render_symbol(name: str) -> Markup:
    return Markup(_wrap_math(_render_name(name)))


def render_amplitude_equation(line: str, parameter_names: tuple[str, ...]) -> Markup:
    """Render a line of `format_equations`."""
    text = str(escape(re.sub(r"(?<!\de)-", "−", line).replace("'", "′")))
    text = re.sub(r"\bz(\d*)\b", r"<i>z</i><sub>\1</sub>", text)
    text = re.sub(r"\([^()]*\)", lambda number: number[0].replace(" ", "&nbsp;"), text)
    symbols = {f"Δ{name}": f"Δ{render_symbol(name)}" for name in parameter_names}
    text = re.sub(r"\S+", lambda word: symbols.get(word[0], word[0]), text)
    return Markup(re.sub(r"\^(\d+)", r"<sup>\1</sup>", text))


def render_equations(model: Model) -> list[Markup]:
    """Render each equation and definition, and the domain. Each term is a separate formula, so lines can break."""
    domain = get_domain(model)
    rate = _PARTIAL if domain.is_spatial else '<mi mathvariant="normal">d</mi>'
    sides = [
        (f"<mfrac><mrow>{rate}{_render_name(species)}</mrow><mrow>{rate}<mi>t</mi></mrow></mfrac>", tree)
        for species, tree in model.trees["equations"].items()
    ]
    for name, tree in model.trees["definitions"].items():
        arguments = "<mo>,</mo>".join(map(_render_name, model.arguments[name]))
        sides.append((_render_name(name) + (arguments and _parenthesize(arguments)), tree))
    # A user-defined abs is not the absolute value.
    use_bars = not any("abs" in model.trees[section] for section in ("equations", "definitions"))
    sides = [(left, _mark_abs_calls(tree) if use_bars else tree) for left, tree in sides]
    lines = [" ".join(map(_wrap_math, [f"{left}<mo>=</mo>", *_render_terms(tree)])) for left, tree in sides]
    if domain.is_spatial and (boundary := domain.describe_boundary()):
        extents = (
            f"<mn>0</mn><mo>&lt;</mo><mi>{name}</mi><mo>&lt;</mo>{render_node(model.trees['domain'][side])}"
            for name, side in (("x", "length"), ("y", "width"))[: model.shape.dimension]
        )
        lines.append(f"{', '.join(map(_wrap_math, extents))}, with {boundary}")
    elif domain.is_spatial:
        lines.append(f"on the whole {model.shape}")
    lines += [_render_boundary_condition(key, tree) for key, tree in model.trees["boundary"].items()]
    return list(map(Markup, lines))


def _render_boundary_condition(key: str, tree: SyntaxNode) -> str:
    side = key.partition(".")[2]
    equation = _wrap_math("<mo>=</mo>".join(map(render_node, tree.children)))
    return f"{equation} at {f'the {escape(side)} end' if side else 'both ends'}"


def _mark_abs_calls(node: SyntaxNode) -> SyntaxNode:
    text = _ABS_NAME if node.kind == "call" and node.text == "abs" else node.text
    return replace(node, text=text, children=tuple(map(_mark_abs_calls, node.children)))


def _wrap_math(content: str) -> str:
    return f'<math displaystyle="true">{content}</math>'


def _render_name(name: str) -> str:
    stem, subscripts = split_name(name)
    subscript = "<mo>,</mo>".join(
        f"<mn>{word}</mn>" if word.isdigit() else f"<mi>{escape(word)}</mi>" for word in subscripts
    )
    return f"<msub><mi>{escape(stem)}</mi><mrow>{subscript}</mrow></msub>" if subscript else f"<mi>{escape(stem)}</mi>"


def render_node(node: SyntaxNode) -> str:
    """Render `node` as a single MathML element."""
    match node.kind:
        case "name":
            return _render_name(node.text)
        case "number":
            return _render_number(node.text)
        case "sum":
            return f"<mrow>{''.join(_render_terms(node))}</mrow>"
        case "product":
            return _render_product(node)
        case "power":
            base, exponent = node.children
            is_atomic = base.kind == "name" or (base.kind == "number" and "e" not in base.text.lower())
            is_atomic |= base.kind == "call" and base.text not in _DERIVATIVES
            element = render_node(base)
            return f"<msup>{element if is_atomic else _parenthesize(element)}{render_node(exponent)}</msup>"
        case "keyword":
            return f"<mrow><mi>{escape(node.text)}</mi><mo>=</mo>{render_node(node.children[0])}</mrow>"
    return _render_call(node)


def _render_number(text: str) -> str:
    if parts := re.fullmatch(r"(.*)[eE]\+?(-?)0*(\d+)", text):
        power = f"<msup><mn>10</mn><mn>{'−' * bool(parts[2])}{parts[3]}</mn></msup>"
        return f"<mrow><mn>{parts[1]}</mn><mo>×</mo>{power}</mrow>"
    return f"<mn>{text}</mn>"


def _parenthesize(content: str) -> str:
    stretchy = "true" if "<mfrac>" in content else "false"
    return f'<mrow><mo stretchy="{stretchy}">(</mo>{content}<mo stretchy="{stretchy}">)</mo></mrow>'


def _render_terms(node: SyntaxNode) -> list[str]:
    if node.kind != "sum":
        return [render_node(node)]
    terms = []
    for index, (sign, child) in enumerate(zip(node.signs, node.children, strict=True)):
        if index == 0 and sign == "+":
            terms.append(render_node(child))
        else:
            operator = f'<mo form="{"infix" if index else "prefix"}">{_SIGNS[sign]}</mo>'
            needs_brackets = child.kind == "sum" or _get_leading_sign(child)
            terms.append(operator + (_parenthesize(render_node(child)) if needs_brackets else render_node(child)))
    return terms


def _get_leading_sign(node: SyntaxNode) -> str:
    """Return the sign of a product such as -a*b, which the parser attaches to its first factor."""
    first = node.children[0] if node.kind == "product" else None
    return first.signs if first and first.kind == "sum" and len(first.children) == 1 else ""


def _render_product(node: SyntaxNode) -> str:
    factors, sign = list(node.children), _get_leading_sign(node)
    if sign:
        factors[0] = factors[0].children[0]
    numerator, denominator = (
        [f for f, operator in zip(factors, node.signs, strict=True) if operator == side] for side in "*/"
    )
    if denominator:
        top, bottom = (
            render_node(row[0]) if len(row) == 1 else _render_factors(row) for row in (numerator, denominator)
        )
        body = f"<mfrac>{top}{bottom}</mfrac>"
    else:
        body = _render_factors(numerator)
    return f'<mrow><mo form="prefix">{_SIGNS[sign]}</mo>{body}</mrow>' if sign else body


def _render_factors(factors: list[SyntaxNode]) -> str:
    row = ""
    for factor in factors:
        element = render_node(factor)
        if factor.kind == "sum" or _get_leading_sign(factor):
            element = _parenthesize(element)
        # Side by side, 2 and 3 would read as 23, and 2 and 1/2 as a mixed number.
        row += ("<mo>·</mo>" if re.match(r"(<\w+>)*<mn>", element) else _THIN_SPACE) * bool(row) + element
    return f"<mrow>{row}</mrow>"


def _render_call(node: SyntaxNode) -> str:
    arguments = "<mo>,</mo>".join(map(render_node, node.children))
    if node.text == _ABS_NAME:
        return f"<mrow><mo>|</mo>{arguments}<mo>|</mo></mrow>"
    if node.text == "sqrt":
        return f"<msqrt>{arguments}</msqrt>"
    return f"<mrow>{_DERIVATIVES.get(node.text) or _render_name(node.text)}{_parenthesize(arguments)}</mrow>"
