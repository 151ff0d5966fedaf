"""Standard streams that are closed, unwritable, or unable to encode Greek letters."""

import codecs
import os
import sys
import unicodedata
from contextlib import suppress

_ERROR_HANDLER = "hopfline-spelled"
_ASCII_SYMBOLS = {"±": "+/-", "−": "-", "–": "-", "—": "-", "×": "*", "·": "*", "∆": "Delta", "∇": "nabla", "√": "sqrt"}


def replace_closed_streams() -> None:
    """Redirect closed streams to the null device, or the next opened file would take the descriptor and its output."""
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w" if descriptor else "r"))  # noqa: SIM115


def enable_transliteration() -> None:
    """Make stdout and stderr write Δτ as Delta_tau if their encoding lacks those characters."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=_ERROR_HANDLER)


def transliterate(text: str) -> str:
    """Return `text` as stdout will encode it, so that line and column widths can be computed."""
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _ERROR_HANDLER).decode(encoding)


def discard_buffered_output() -> None:
    """Call after a failed write. Otherwise Python retries it at exit and prints a second error."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "wb") as null_device:
            os.dup2(null_device.fileno(), sys.stdout.fileno())


def _transliterate_character(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character, next_character = error.object[error.start], error.object[error.start + 1 : error.start + 2]
    name_parts = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if name_parts[:1] == ["GREEK"] and "LETTER" in name_parts:
        name = name_parts[-1].title() if "CAPITAL" in name_parts else name_parts[-1].lower()
        return name + ("_" if next_character.isalpha() else ""), error.start + 1
    replacement = (
        _ASCII_SYMBOLS.get(character) or unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    )
    return replacement or ascii(character)[1:-1], error.start + 1


codecs.register_error(_ERROR_HANDLER, _transliterate_character)
