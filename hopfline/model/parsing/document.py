"""Split the text of a model file into sections of entries, tolerating common deviations from TOML."""

import re
import tomllib
from dataclasses import dataclass

from hopfline.model.parsing.syntax import NAME_PATTERN, normalize_typography
from hopfline.runtime import limits
from hopfline.runtime.errors import InputError, suggest_choice

SECTIONS = ("equations", "parameters", "definitions", "domain", "boundary", "equilibrium", "diagram")
BOUNDARY_SIDES = ("left", "right")
_FIXED_KEYS = {"": ("title", "source"), "domain": ("length", "shape", "width"), "diagram": ("x", "y")}
_QUOTES = "\"'“”„‘’«»"
_HEADER_PATTERN = re.compile(r"\[([^\[\]#]*)\]\s*(#.*)?")
_INLINE_TABLE_PATTERN = re.compile(r"\{(.*?)\}\s*(#.*)?")
# A comma that precedes the next entry of an inline table.
_ENTRY_SEPARATOR = re.compile(rf"(?i),(?=\s*(?:$|[{_QUOTES}]?\w+[{_QUOTES}]?\s*=\s*[{_QUOTES}]|(?:left|right)\s*=))")
_QUOTED_PATTERN = re.compile(f"[{_QUOTES}](.*?)[{_QUOTES}]\\s*(#.*)?")
# The escapes that mean the same in every string: a backslash, a code point, a line continuation, and a quote that is
# not the umlaut of R\"ossler.
_PLAIN_ESCAPE = r'\\(?:\\|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|[ \t]*\n|"(?![a-zA-Z{])|(?<![a-zA-Z{]\\)")'
# A control character's escape that does not start a LaTeX command such as \tau, \beta or \nu.
_CONTROL_ESCAPE = r"\\(?:[tbfr](?![a-zA-Z])|n(?!(?:u|abla|eq?|eg|ot|otin|ewline)(?![a-zA-Z])))"


@dataclass(frozen=True)
class ModelEntry:
    """The value of one key as text, and its source location. A definition may have `arguments`."""

    text: str
    location: str
    arguments: tuple[str, ...] = ()

    def make_error(self, message: str) -> InputError:
        return InputError(f"{self.location}: {message}")


class ModelDocument(dict[str, dict[str, ModelEntry]]):
    """Entries by section and key. The section "" holds the keys above the first header. A missing one is empty."""

    def __missing__(self, section: str) -> dict[str, ModelEntry]:
        return {}


def parse_document(text: str, name: str) -> ModelDocument:
    """Split a model file into entries. Accepts TOML's tables, strings and numbers, and unquoted values."""
    if len(text) > limits.MAX_MODEL_BYTES:
        raise InputError(f"{name} is larger than the limit of {limits.MAX_MODEL_BYTES} bytes for a model file.")
    document, section, owner = ModelDocument({"": {}}), "", ""
    lines = enumerate(re.split(r"\r\n|\r|\n", text.replace("\ufeff", "").rstrip("\x1a")), start=1)
    for line_number, line in lines:
        line, location = line.strip().strip("\u200b"), f"{name}, line {line_number}"
        if not line or line.startswith(("#", "```")):
            continue
        if header := _HEADER_PATTERN.fullmatch(line):
            section, owner = _open_section(document, header[1], location)
            continue
        raw_key, equals, value = (part.strip() for part in line.partition("="))
        if not equals:
            raise InputError(
                f"{location}: expected `name = value` or a [section], found {line[:60]!r}. "
                'Start a comment with #, and put an equation of several lines between """ marks.'
            )
        if value[:3] in ('"""', "'''"):
            pieces = [value]
            while value[:3] not in (pieces[-1][3:] if len(pieces) == 1 else pieces[-1]):
                if (following := next(lines, None)) is None:
                    raise InputError(f"{location}: the {value[:3]} here is never closed. Add the closing {value[:3]}.")
                pieces.append(following[1])
            value = "\n".join(pieces)
        if section == "boundary":
            _add_conditions(document, f"{owner}.{raw_key}" if owner else raw_key, value, location)
            continue
        raw_key, arguments = _parse_signature(raw_key, location) if section == "definitions" else (raw_key, ())
        key = _parse_key(document, section, raw_key, location)
        location += f" ({f'[{section}] ' if section else ''}{key})"
        document[section][key] = ModelEntry(_parse_value(value, location, is_prose=not section), location, arguments)
    return document


def _open_section(document: ModelDocument, raw_text: str, location: str) -> tuple[str, str]:
    """Register a section header. Return the section, and the species of a header such as [boundary.u]."""
    section, _, owner = normalize_typography(raw_text).strip().strip(_QUOTES).partition(".")
    section = section.strip().lower()
    if section not in SECTIONS or (owner and section != "boundary"):
        raise InputError(f"{location}: unknown section {raw_text[:60]!r}. {suggest_choice(section, SECTIONS)}")
    if section in document and section != "boundary":
        raise InputError(f"{location}: [{section}] appears twice. Merge the two.")
    document.setdefault(section, {})
    return section, owner


def _add_conditions(document: ModelDocument, raw_text: str, value: str, location: str) -> None:
    """Add a line of [boundary], under the key "species" for both boundaries, or "species.side" for one."""
    species, dot, side = (part.strip().strip(_QUOTES) for part in normalize_typography(raw_text).partition("."))
    usage = 'Write u = "u = 0" for both boundaries, or u = { left = "...", right = "..." } on one line.'
    if value.startswith(("{", "[")):
        if dot or not (table := _INLINE_TABLE_PATTERN.fullmatch(value)) or not table[1].strip():
            raise InputError(f"{location}: expected a condition for each boundary. {usage}")
        for item in filter(str.strip, _ENTRY_SEPARATOR.split(table[1])):
            side, _, text = item.partition("=")
            _add_conditions(document, f"{species}.{side}", text.strip(), location)
        return
    if not _is_name(species):
        raise InputError(f"{location}: {species[:60]!r} is not a species. {usage}")
    if dot and side.lower() not in BOUNDARY_SIDES:
        raise InputError(f"{location}: {side[:60]!r} is not a boundary. {usage}")
    key = species + dot + side.lower()
    if key in document["boundary"]:
        raise InputError(f"{location}: '{key}' is given twice, but a boundary takes one condition. {usage}")
    location += f" ([boundary] {key})"
    document["boundary"][key] = ModelEntry(_parse_value(value, location, is_prose=False), location)


def _parse_signature(raw_text: str, location: str) -> tuple[str, tuple[str, ...]]:
    """Return the name and the arguments of a key such as "f(u, v)"."""
    call = re.fullmatch(r"([^()]*)\(([^()]*)\)", normalize_typography(raw_text).strip().strip(_QUOTES).strip())
    if not call or call[1].endswith("^"):
        return raw_text, ()
    arguments = tuple(argument.strip() for argument in call[2].split(","))
    if len(set(arguments)) < len(arguments) or not all(map(_is_name, arguments)):
        raise InputError(
            f'{location}: the arguments of {call[0][:60]!r} must be different names, as in "f(u, v)". '
            "A definition without arguments has no brackets."
        )
    return call[1], arguments


def _is_name(text: str) -> bool:
    return len(text) <= 100 and bool(re.fullmatch(NAME_PATTERN, text))


def _parse_key(document: ModelDocument, section: str, raw_text: str, location: str) -> str:
    key = normalize_typography(raw_text).strip().strip(_QUOTES).strip()
    if section in _FIXED_KEYS:
        key = key.lower()
        if key not in _FIXED_KEYS[section]:
            where = f"in [{section}]" if section else "above the first section, such as [equations]"
            hint = suggest_choice(key, _FIXED_KEYS[section])
            raise InputError(f"{location}: unknown key {key[:60]!r} {where}. {hint}")
    elif not _is_name(key):
        raise InputError(
            f"{location}: {key[:60]!r} is not a name. Use up to 100 letters, digits and _; "
            'the equation for du/dt is written u = "...", and a function "f(u)" goes under [definitions].'
        )
    if key in document[section]:
        raise InputError(f"{location}: '{key}' is given twice. Remove one.")
    return key


def _escape_latex(raw_text: str) -> str:
    """Return a TOML value in which the backslashes of LaTeX are escaped. One without LaTeX keeps TOML's meaning."""
    if not raw_text.startswith('"') or "\\" not in re.sub(f"{_PLAIN_ESCAPE}|{_CONTROL_ESCAPE}", "", raw_text):
        return raw_text
    return re.sub(rf'({_PLAIN_ESCAPE})|(\\")|\\', lambda match: match[1] or "\\\\" + (match[2] or ""), raw_text)


def _parse_value(raw_text: str, location: str, is_prose: bool) -> str:
    if not raw_text or raw_text.startswith("#"):
        raise InputError(f"{location}: the value is missing.")
    if not is_prose and re.search(r"\\[a-zA-Z]{2}", raw_text.partition("#")[0]):
        # TOML would turn the start of \tau or \beta into a control character.
        raise InputError(f"{location}: LaTeX is not read. Write tau for \\tau and a/b for \\frac{{a}}{{b}}.")
    if raw_text[0] not in "[{":
        try:
            value = tomllib.loads(f"value = {_escape_latex(raw_text) if is_prose else raw_text}")["value"]
        except ValueError:
            value = None
        if isinstance(value, str):
            return value
        if isinstance(value, int | float) and not is_prose and len(raw_text) < 300:
            return repr(value)
    if raw_text[0] not in _QUOTES:
        return raw_text.partition("#")[0].strip()
    if "\n" not in raw_text and (quoted := _QUOTED_PATTERN.fullmatch(raw_text)):
        return quoted[1]
    raise InputError(f'{location}: the quotes do not match. Put the whole value between two " marks on one line.')
