"""Parse one expression into a syntax tree. The text is never evaluated."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from hopfline.runtime import limits
from hopfline.runtime.errors import InputError

FUNCTION_NAMES = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")

_ASCII_TABLE = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict.fromkeys("×∗✕", "*")
    | dict.fromkeys("⋅∙•", "·")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u00ad\u200b\u200c\u200d\u2060\ufeff", "")
    | {"ˆ": "^"}
)
_SUPERSCRIPT_CHARACTERS = "¹²³⁰ⁱ⁴-ⁿʰ-ʸˡ-ˣᴬ-ᵡᶛ-ᶿ"
_SUPERSCRIPT = re.compile(f"[{_SUPERSCRIPT_CHARACTERS}]+(?:[.·⁄][{_SUPERSCRIPT_CHARACTERS}]+)?")
# A raised dot between digits may be a decimal point, unless a power of ten follows.
_PRODUCT_DOT = re.compile(r"(?<![0-9])·|·(?![0-9])|·(?=10\^)")
# Copying from a PDF often lowers an exponent.
_LOWERED_EXPONENT = re.compile(r"[×·⋅]\s*10[−–]([0-9]+)")
_FRACTION = re.compile("[¼½¾⅐-⅞]")
NAME_PATTERN = r"[^\W\d][\w\u0300-\u036f]*"
_NUMBER_PATTERN = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"(?P<number>{_NUMBER_PATTERN})|(?P<name>{NAME_PATTERN})|(?P<sign>\*\*|\S)")
_MIN_ARGUMENT_COUNTS = {"min": 2, "max": 2, "past": 4}
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
SMOOTH_SWITCH_HINT = (
    "Equations must be continuous: write (1 + tanh((u - a)/w))/2 with a small w for a switch at u = a, "
    "convolve(1/(2*R), u, radius=R) for a top-hat, or max(u - a, 0) for a ramp."
)
_HINTS = {
    "\\": "LaTeX is not read: write tau for \\tau and a/b for \\frac{a}{b}.",
    "∇": "Write grad(...), div(...) or lap(...).",
    "∂": "Write dx(...) for a derivative in x.",
    "∆": "Write lap(u) for the Laplacian.",
    "√": "Write sqrt(...).",
    "=": "Write only the right-hand side, and one entry on a line.",
    ".": "Write * for .*, ^ for .^, and exp for np.exp.",
    ";": "Remove it, and write one entry on a line.",
    "%": "Start a comment with #.",
    "#": "A comment goes after the closing quotes.",
    **dict.fromkeys("|∣‖", "Write abs(u) for |u|."),
    **dict.fromkeys("<>≤≥≠?&", f"There are no comparisons or conditions. {SMOOTH_SWITCH_HINT}"),
    "!": "There are no factorials or conditions. Write the number out.",
    "'": "There are no derivatives in time on a right-hand side. Put in the species' own equation; dx(u) is that in x.",
    "∫": "Write mean(u) or kernel(W, u) for an integral over space, and memory(u, tau) for one over the past.",
}


def normalize_typography(text: str) -> str:
    """Replace typographic characters, as in text pasted from a PDF, by their ASCII equivalents."""
    text = _SUPERSCRIPT.sub(lambda power: f"^({power[0]})", text)
    text = _FRACTION.sub(lambda fraction: f"({fraction[0]})", text)
    return _PRODUCT_DOT.sub("*", re.sub(r"\s", " ", unicodedata.normalize("NFKC", text).translate(_ASCII_TABLE)))


@dataclass(frozen=True)
class SourceText:
    """An expression's text and its source location."""

    text: str
    location: str

    def make_error(self, position: int, message: str) -> InputError:
        """Return an error that shows the text with a caret under `position`."""
        start = max(0, position - 60)
        excerpt = "".join(letter if letter.isprintable() else "?" for letter in self.text[start : position + 40])
        caret = "^".rjust(position - start + 1)
        return InputError(f"{self.location}, column {position + 1}: {message}\n    {excerpt}\n    {caret}")


@dataclass(frozen=True, eq=False)
class SyntaxNode:
    """A node of the syntax tree. In a sum or product, `signs` holds each child's operator: + or -, * or /.

    A "delayed" node is a definition's argument at another time: its first child, called with the others.
    """

    kind: Literal["number", "name", "sum", "product", "power", "call", "keyword", "delayed"]
    source: SourceText
    position: int
    text: str = ""
    children: tuple["SyntaxNode", ...] = ()
    signs: str = ""

    def make_error(self, message: str) -> InputError:
        return self.source.make_error(self.position, message)

    def add_name(self, name: str) -> "SyntaxNode":
        summand = SyntaxNode("name", self.source, self.position, name)
        return SyntaxNode("sum", self.source, self.position, "", (self, summand), "++")

    def collect_names(self, kind: Literal["name", "call"] = "name") -> set[str]:
        """Return the names in this tree that occur as variables, or as called functions."""
        local_names = {self.text} if self.kind == kind else set()
        return local_names.union(*(child.collect_names(kind) for child in self.children))


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse_expression(text: str, location: str, arities: Mapping[str, int] | None = None) -> SyntaxNode:
    """Return the syntax tree of `text`. `location` prefixes every error message.

    In a call such as f(0,5) the comma could be a decimal one, unless `arities` gives f exactly that many arguments.
    """
    parser = _Parser(text, location, arities or {})
    tree = parser.parse_sum()
    parser.require_end()
    return tree


def parse_equation(text: str, location: str, arities: Mapping[str, int]) -> SyntaxNode:
    """Return the syntax tree of the left side of an equation minus its right side."""
    parser = _Parser(text, location, arities)
    left = parser.parse_sum()
    if parser.lookahead.text != "=":
        raise parser.make_token_error("an operator or '='")
    parser.consume()
    right = parser.parse_sum()
    if parser.lookahead.text in ("=", ",", ";"):
        raise parser.make_error('a boundary takes one condition. For two write { left = "...", right = "..." }.')
    parser.require_end()
    return SyntaxNode("sum", parser.source, 0, "", (left, right), "+-")


class _Parser:
    def __init__(self, text: str, location: str, arities: Mapping[str, int]) -> None:
        if lowered := _LOWERED_EXPONENT.search(text):
            message = f"this is ambiguous. Write *10^-{lowered[1]} for the power."
            raise SourceText(text, location).make_error(lowered.start(), message)
        text = normalize_typography(text).strip()
        self.source, self.arities = SourceText(text, location), {**_MIN_ARGUMENT_COUNTS, **arities}
        # An error for each comma between digits in the current call. None where a comma cannot be a separator.
        self.comma_errors: list[InputError] | None = None
        self.tokens = [_Token(str(match.lastgroup), match[0], match.start()) for match in _TOKEN.finditer(text)]
        self.tokens.append(_Token("end", "", len(text)))
        self.token_index = 0
        self.depth = 0

    @property
    def lookahead(self) -> _Token:
        return self.tokens[self.token_index]

    def consume(self) -> _Token:
        self.token_index += 1
        return self.tokens[self.token_index - 1]

    def require_end(self) -> None:
        if self.lookahead.kind != "end":
            raise self.make_token_error("an operator")

    def parse_sum(self) -> SyntaxNode:
        position, children, signs = self.lookahead.position, [self.parse_product()], "+"
        while self.lookahead.text in ("+", "-"):
            signs += self.consume().text
            children.append(self.parse_product())
        return children[0] if signs == "+" else SyntaxNode("sum", self.source, position, "", tuple(children), signs)

    def parse_product(self) -> SyntaxNode:
        position, children, signs = self.lookahead.position, [self.parse_factor()], "*"
        while self.lookahead.text in ("*", "/", "·"):
            signs += self.consume().text.replace("·", "*")
            children.append(self.parse_factor())
        if self.lookahead.kind in ("number", "name") or self.lookahead.text in _BRACKETS:
            hint = self.suggest_operator(children[-1], signs)
            raise self.make_error(f"an operator is missing before '{self.lookahead.text[:60]}'. {hint}")
        return children[0] if signs == "*" else SyntaxNode("product", self.source, position, "", tuple(children), signs)

    def suggest_operator(self, last: SyntaxNode, signs: str) -> str:
        """Return a hint for an operand that directly follows the factor `last`."""
        left, right = self.tokens[self.token_index - 1], self.lookahead
        if right.kind == "name" and self.tokens[self.token_index + 1].text == "=":
            return f"If '{right.text[:60]}=' starts another assignment, give that one separately."
        base = last.children[0] if last.kind == "power" else last
        if base.kind == "name" and base.text in ("Δ", "abs", *FUNCTION_NAMES):
            function = "lap" if base.text == "Δ" else base.text
            return f"Write {function}(...){'^n' if last.kind == 'power' else ''}."
        if "if" in (left.text, right.text):
            return _HINTS["?"]
        if right.text in _BRACKETS and self.tokens[self.token_index + 1].text == "t":
            return "Write u(t - tau) to delay a species. To delay an expression, name it under [definitions]."
        if left.kind == "number" and (right.kind == "number" or re.fullmatch("(_[0-9]+)+", right.text)):
            return "Write a number without gaps, and * to multiply."
        joined = f"{left.text[:60]}*{right.text[:60]}"
        if right.text in _BRACKETS or left.kind == "sign":
            return "Put * between the two to multiply."
        if signs[-1] == "/" or last.kind == "power":
            role = "divisor" if signs[-1] == "/" else "exponent"
            return f"Write {joined}, in parentheses if both belong to the {role}."
        return f"Write {joined}"

    def parse_factor(self) -> SyntaxNode:
        self.depth += 1
        if self.depth > limits.MAX_NESTING:
            raise self.make_error(f"nesting is deeper than the limit of {limits.MAX_NESTING}. Simplify it.")
        if self.lookahead.text in ("+", "-"):
            sign = self.consume()
            tree = SyntaxNode("sum", self.source, sign.position, "", (self.parse_factor(),), sign.text)
        else:
            tree = self.parse_atom()
            if self.lookahead.text in ("^", "**"):
                tree = SyntaxNode("power", self.source, self.consume().position, "", (tree, self.parse_factor()))
        self.depth -= 1
        return tree

    def parse_atom(self) -> SyntaxNode:
        token = self.lookahead
        if token.kind == "number":
            return self.parse_number()
        if token.kind == "name":
            self.consume()
            if self.lookahead.text == "(":
                return self.parse_call(token)
            return SyntaxNode("name", self.source, token.position, token.text)
        if token.text in _BRACKETS:
            self.consume()
            saved_errors, self.comma_errors = self.comma_errors, None
            tree = self.parse_sum()
            self.comma_errors = saved_errors
            self.consume_closing_bracket(token)
            return tree
        raise self.make_token_error("a number, a name or '('")

    def parse_number(self) -> SyntaxNode:
        token = self.consume()
        end = token.position + len(token.text)
        if mark := re.match(r"([,·])([0-9]+)(?![0-9.])", self.source.text[end : end + 40]):
            head, tail = token.text[:40], mark[2]
            thousands = f"{head}{tail} for thousands, " if mark[1] == "," and len(tail) == 3 else ""
            other = f"{head}*{tail} for a product" if mark[1] == "·" else "a space after a comma that separates"
            message = f"'{head}{mark[0]}' is ambiguous. Write {head}.{tail} for a decimal, {thousands}or {other}."
            error = self.source.make_error(token.position, message)
            if mark[1] != "," or self.comma_errors is None:
                raise error
            self.comma_errors.append(error)
        if not math.isfinite(float(token.text)):
            raise self.source.make_error(token.position, "this number is too large. The limit is 1e308.")
        return SyntaxNode("number", self.source, token.position, token.text)

    def parse_call(self, name: _Token) -> SyntaxNode:
        opening = self.consume()
        comma_errors: list[InputError] = []
        saved_errors, self.comma_errors = self.comma_errors, comma_errors
        arguments = [self.parse_argument()]
        while self.lookahead.text == ",":
            self.consume()
            arguments.append(self.parse_argument())
        if comma_errors and len(arguments) != self.arities.get(name.text):
            raise comma_errors[0]
        self.comma_errors = saved_errors
        self.consume_closing_bracket(opening)
        return SyntaxNode("call", self.source, name.position, name.text, tuple(arguments))

    def parse_argument(self) -> SyntaxNode:
        if self.lookahead.kind == "name" and self.tokens[self.token_index + 1].text == "=":
            name, _ = self.consume(), self.consume()
            return SyntaxNode("keyword", self.source, name.position, name.text, (self.parse_sum(),))
        return self.parse_sum()

    def consume_closing_bracket(self, opening: _Token) -> None:
        closing = _BRACKETS[opening.text]
        if self.lookahead.kind == "end":
            message = f"this '{opening.text}' is never closed. Add the missing '{closing}'."
            raise self.source.make_error(opening.position, message)
        if self.lookahead.text != closing:
            raise self.make_token_error(f"'{closing}'")
        self.consume()

    def make_error(self, message: str) -> InputError:
        return self.source.make_error(self.lookahead.position, message)

    def make_token_error(self, expected: str) -> InputError:
        token = self.lookahead
        actual = "the end" if token.kind == "end" else repr(token.text)
        return self.make_error(f"expected {expected}, found {actual}. {_HINTS.get(token.text, '')}".rstrip())
