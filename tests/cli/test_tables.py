"""The layout of tables."""

import numpy as np

from hopfline.cli.tables import format_table


def test_a_table_that_fits_is_aligned_by_terminal_cells():
    heading, body = format_table(["id", "name", "x"], [["P1", "模型", "0.5"], ["P10", "Δu"]], 100, "-")
    assert heading == "id   name  x"
    assert body.split("\n") == ["-" * 14, "P1   模型  0.5", "P10  Δu"]


def test_prose_is_wrapped_before_numbers():
    rows = [["-0.123456789012345", "either oscillation stable, never both"]]
    _, body = format_table(["x", "what happens"], rows, 33, "-")
    continued = [" " * 20 + text for text in ("oscillation", "stable, never", "both")]
    assert body.split("\n")[1:] == ["-0.123456789012345  either", *continued]


def test_no_line_is_too_wide_and_no_character_is_lost():
    rng = np.random.default_rng(0)
    for _ in range(100):
        letters, max_width = "abcdef"[: rng.integers(1, 7)], rng.integers(20, 80)
        cells = [" ".join(letter * size for size in rng.integers(1, 30, rng.integers(4))) for letter in letters]
        text = "\n".join(format_table(letters.upper(), [cells], max_width, "-"))
        assert max(map(len, text.split("\n"))) <= max_width
        assert [text.count(letter) for letter in letters] == [len(cell.replace(" ", "")) for cell in cells]
