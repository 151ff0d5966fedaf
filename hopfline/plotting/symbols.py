"""Typeset identifiers of a model file: tau1 becomes a Greek letter with a subscript."""

import re
import unicodedata

_GREEK_NAMES = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi
chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
_LETTERS = dict(zip(_GREEK_NAMES.split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", strict=True))
_COMMANDS = {letter: f"\\{name}" for name, letter in _LETTERS.items()} | {"ς": r"\varsigma"}
_LETTERS |= {"eps": "ε"}
# LaTeX has no command for a Greek letter that looks like a Latin one.
_COMMANDS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308",
        ("grave", "acute", "hat", "tilde", "bar", "breve", "dot", "ddot"),
        strict=True,
    )
)
_NAME = re.compile(r"([^_0-9]+)(?:_?([^_]+(?:_[^_]+)*))?")


def split_name(name: str) -> tuple[str, list[str]]:
    """Return the stem and the subscripts, with Greek letters substituted: "d_tau_1" gives "d" and ["τ", "1"]."""
    parts = _NAME.fullmatch(name)
    if not parts:
        return name, []
    stem, *subscripts = (_LETTERS.get(word, word) for word in [parts[1], *(parts[2] or "").split("_")] if word)
    return stem, subscripts


def format_latex_name(name: str) -> str:
    """Return ASCII that both LaTeX and mathtext accept. An unsupported character appears as its code point."""
    stem, subscripts = split_name(name)
    return _format_latex_word(stem) + (f"_{{{','.join(map(_format_latex_word, subscripts))}}}" if subscripts else "")


def has_latex(name: str) -> bool:
    """Return whether `format_latex_name` supports every character of `name`."""
    return "U{+}" not in format_latex_name(name)


def _format_latex_word(word: str) -> str:
    letters: list[str] = []
    for letter in unicodedata.normalize("NFD", word):
        if letter in ACCENTS and letters:
            letters[-1] = f"\\{ACCENTS[letter]}{{{letters[-1]}}}"
        elif letter.isascii() and letter.isalnum():
            letters.append(letter)
        else:
            letters.append(r"\_" if letter == "_" else _COMMANDS.get(letter, rf"\mathrm{{[U{{+}}{ord(letter):04X}]}}"))
    if len(letters) == 1 or all(letter.isdigit() for letter in letters):
        return "".join(letters)
    return r"\mathrm{" + "".join(f"{{{letter}}}" if letter[1:].isalpha() else letter for letter in letters) + "}"
