"""The exceptions that hopfline raises, and helpers for their messages."""

import difflib
from collections.abc import Iterable
from numbers import Integral


class HopflineError(Exception):
    """Base class. The message names the cause and the fix."""


class InputError(HopflineError, ValueError):
    """The model, a file or an argument is invalid. Commands exit with 2."""


class ComputationError(HopflineError, RuntimeError):
    """The input is valid but the computation failed. Commands exit with 1."""


def suggest_choice(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the choice closest to `word`, or else lists the choices."""
    candidates = list(choices)
    close_matches = [choice for choice in candidates if choice.casefold() == word.casefold()]
    close_matches = close_matches or difflib.get_close_matches(word[:100], candidates, n=1)
    if close_matches:
        return f"Did you mean '{close_matches[0]}'?"
    return f"Choose from: {', '.join(candidates[:40])}." if candidates else "There are none."


def check_integer(name: str, value: object, minimum: int, maximum: int) -> None:
    if not isinstance(value, Integral) or not minimum <= int(value) <= maximum:
        raise InputError(f"{name} is {value!r}. Give a whole number from {minimum} to {maximum}.")
