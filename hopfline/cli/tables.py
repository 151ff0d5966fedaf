"""Lay out a table as lines of text. A diagram can have tens of thousands of rows, which is too many for rich."""

import functools
import itertools
import unicodedata
from collections.abc import Sequence

# A column is wrapped only if it has a longer cell.
_MAX_UNWRAPPED_WIDTH = 24
_COLUMN_GAP = "  "


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]], max_width: int, rule: str) -> tuple[str, str]:
    """Return the text of the header, and that of a line of `rule` and the rows. No cell is truncated."""
    columns = itertools.zip_longest(header, *rows, fillvalue="")
    widths = [max(_measure_text(line) for cell in set(column) for line in cell.split("\n")) for column in columns]
    gap_width = len(_COLUMN_GAP) * (len(widths) - 1)
    widths, wrap_cell = _fit_widths(widths, max_width - gap_width), functools.cache(_wrap_cell)

    def format_row(row: Sequence[str], is_header: bool = False) -> list[str]:
        cells = [wrap_cell(cell, width) for cell, width in itertools.zip_longest(row, widths, fillvalue="")]
        height = max(map(len, cells))
        for index, lines in enumerate(cells if height > 1 else ()):
            blank_lines = [" " * widths[index]] * (height - len(lines))
            cells[index] = blank_lines + lines if is_header else lines + blank_lines
        return [_COLUMN_GAP.join(line).rstrip() for line in zip(*cells, strict=True)]

    body = itertools.chain.from_iterable(map(format_row, rows))
    return "\n".join(format_row(header, is_header=True)), "\n".join([rule * (sum(widths) + gap_width), *body])


def _measure_text(text: str) -> int:
    """Return the number of terminal cells that `text` takes."""
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


def _fit_widths(widths: list[int], max_total: int) -> list[int]:
    """Narrow the widest columns until the sum of the widths is `max_total`. Numbers are wrapped as a last resort."""
    long_columns = [index for index, width in enumerate(widths) if width > _MAX_UNWRAPPED_WIDTH]
    min_total = sum(_MAX_UNWRAPPED_WIDTH // 2 if width > _MAX_UNWRAPPED_WIDTH else width for width in widths)
    flexible, widths = long_columns if min_total <= max_total else range(len(widths)), list(widths)
    for _ in range(sum(widths) - max(max_total, len(widths))):
        # The last column usually holds prose, so it is narrowed last.
        widths[max(flexible, key=lambda index: widths[index] - (index == len(widths) - 1))] -= 1
    return widths


def _wrap_cell(text: str, width: int) -> list[str]:
    """Return lines that are padded to `width`. A longer word starts a line, and is folded."""
    lines = []
    for paragraph in text.split("\n"):
        line, *words = [paragraph] if _measure_text(paragraph) <= width else ["", *paragraph.split()]
        for word in words:
            if line and _measure_text(f"{line} {word}") <= width:
                line += f" {word}"
                continue
            lines += [line] * bool(line)
            line = ""
            for character in word:
                if line and _measure_text(line + character) > width:
                    lines.append(line)
                    line = ""
                line += character
        lines.append(line)
    return [line + " " * (width - _measure_text(line)) for line in lines]
