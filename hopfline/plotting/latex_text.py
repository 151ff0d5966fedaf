"""Convert the LaTeX in a model's title or source to Unicode, which figures and the report then show as plain text.

No typesetter sees the user's text, so invalid LaTeX cannot fail a figure. It is shown as written.
"""

import re
import unicodedata
from collections.abc import Iterator

from matplotlib.mathtext import get_unicode_index

from hopfline.plotting.symbols import ACCENTS

# A formula in dollars, unless they look like two prices; one in \( \); a braced command; a command with arguments.
_FRAGMENT = re.compile(
    r"""\$\$?(?P<dollars>[^$]*[^$\s]|[^$\\]*\\[^$]*)\$\$?(?!\d)
    | \\\((?P<parentheses>[^$]{0,500}?)\\\)
    | \{\\[^{}$]*\}
    | \\(?:[a-zA-Z]+|['"`^~]\w|.)(?:[_^]\w|[_^]?\{[^{}$]*\})*""",
    re.VERBOSE,
)
_TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|.", re.DOTALL)
_COMBINING_MARKS = {name: mark for mark, name in ACCENTS.items()} | {
    "`": "\u0300", "'": "\u0301", "^": "\u0302", "widehat": "\u0302", "~": "\u0303", "widetilde": "\u0303",
    "overline": "\u0304", '"': "\u0308", "v": "\u030c", "c": "\u0327", "vec": "\u20d7",
}  # fmt: skip
_SCRIPTS = {
    "_": dict(zip("0123456789+-=()aehijklmnoprstuvx", "₀₁₂₃₄₅₆₇₈₉₊₋₌₍₎ₐₑₕᵢⱼₖₗₘₙₒₚᵣₛₜᵤᵥₓ", strict=True)),
    "^": dict(zip("0123456789+-=()in*′∘", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁼⁽⁾ⁱⁿ*′°", strict=True)),
}
_STYLE_COMMAND = re.compile(r"(?:text|math)[a-z]{0,4}|operatorname|emph|bm|boldsymbol|rm|it|bf|em|left|right|!")
_SPACE_COMMAND = re.compile(r"[ ,;:\\]|q?quad|newline")
_FUNCTION_COMMAND = re.compile(r"exp|ln|log|min|max|lim|(?:sin|cos|tan)h?|[$%&#_{}]")
# Commands that matplotlib's table of symbols lacks.
_ALIASES = {"le": "leq", "ge": "geq"}


def convert_latex(text: str) -> str:
    r"""Return `text` with each valid LaTeX fragment in Unicode, such as "τ₁" for "$\tau_1$"."""
    return _FRAGMENT.sub(_convert_fragment, text)


def _convert_fragment(fragment: re.Match[str]) -> str:
    tokens = iter([*_TOKEN.findall(fragment["dollars"] or fragment["parentheses"] or fragment[0]), "}"])
    try:
        converted = _convert_group(tokens)
    except (ValueError, StopIteration, RecursionError):
        return fragment[0]
    return fragment[0] if list(tokens) else unicodedata.normalize("NFC", converted)


def _convert_group(tokens: Iterator[str]) -> str:
    """Consume and convert the tokens up to the closing brace."""
    parts = []
    while (token := next(tokens)) != "}":
        parts.append(_convert_token(token, tokens))
    return "".join(parts)


def _convert_argument(tokens: Iterator[str]) -> str:
    return _convert_token(next(token for token in tokens if not token.isspace()), tokens)


def _convert_token(token: str, tokens: Iterator[str]) -> str:
    """Convert `token`, and consume its arguments from `tokens`."""
    if token == "{":
        return _convert_group(tokens)
    if token == "}":
        raise ValueError("an argument is missing")
    if token in _SCRIPTS:
        argument, table = _convert_argument(tokens), _SCRIPTS[token]
        return (
            "".join(map(table.__getitem__, argument)) if table.keys() >= set(argument) else token + _enclose(argument)
        )
    return _convert_command(token[1:], tokens) if token[1:] else token


def _convert_command(name: str, tokens: Iterator[str]) -> str:
    if name in _COMBINING_MARKS:
        return _convert_argument(tokens) + _COMBINING_MARKS[name]
    if name in ("frac", "dfrac", "tfrac"):
        return f"{_enclose(_convert_argument(tokens))}/{_enclose(_convert_argument(tokens))}"
    if name == "sqrt":
        return f"√{_enclose(_convert_argument(tokens))}"
    if _STYLE_COMMAND.fullmatch(name):
        return ""
    if _SPACE_COMMAND.fullmatch(name):
        return " "
    return name if _FUNCTION_COMMAND.fullmatch(name) else chr(get_unicode_index(f"\\{_ALIASES.get(name, name)}"))


def _enclose(text: str) -> str:
    return text if len(text) == 1 or text.isdigit() else f"({text})"
