"""Run the manual's pages. As a program, redraw the pictures of all pages, or of those named.

A page's blocks run in order in an empty folder: `sh` and `python` as written, and `toml` to make the file that its
first line names. An `output` block quotes what the block before it printed. Tests skip a block marked `sh slow`.
"""

import contextlib
import io
import re
import runpy
import shlex
import sys
import tempfile
from pathlib import Path

from commands import run_command
from paths import PROJECT_DIRECTORY
from PIL import Image

PAGES = [PROJECT_DIRECTORY / "README.md", *sorted((PROJECT_DIRECTORY / "docs").glob("*.md"))]
NUMBER = re.compile(r"(?<![\w.])\d+(?:\.(\d+))?(?:e([+-]?\d+))?")
WIDEST_PICTURE, WIDEST_TABLE = 1500, 100


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(r"^```(toml|sh|sh slow|python|output)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def pictures(page):
    return [page.parent / target for target in re.findall(r"!\[.*?\]\((.*?)\)", page.read_text(encoding="utf-8"))]


def run_line(line):
    words = shlex.split(line, comments=True)
    if not words:
        return ""
    words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
    assert words[0] == "hopfline", f"the manual's tests cannot run {line}"
    result = run_command(*words[1:])
    assert result.exit_code == 0, f"{line}\n{result.output}"
    assert all(len(row) <= WIDEST_TABLE for row in result.output.splitlines() if "─" in row), f"{line} is too wide"
    if target:
        Path(target).write_text(result.stdout, encoding="utf-8")
    return result.output


def says_the_same(quoted, printed):
    """The same words, and the same numbers but for rounding in the last digit or beyond the fifth."""
    if NUMBER.sub("#", quoted).split() != NUMBER.sub("#", printed).split():
        return False
    for shown, found in zip(NUMBER.finditer(quoted), NUMBER.finditer(printed), strict=True):
        last_digit = 10.0 ** (int(shown[2] or 0) - len(shown[1])) if shown[1] else 0
        if abs(float(shown[0]) - float(found[0])) > max(1.01 * last_digit, 1e-5 * float(shown[0])):
            return False
    return True


def misquoted(quoted, printed):
    """The first quoted line that was not printed, in its turn. Rules and the dots of an omission do not count."""
    rest = iter(printed.splitlines())
    lines = (line for line in quoted.splitlines() if line.strip(" .─"))
    return next((line for line in lines if not any(says_the_same(line, other) for other in rest)), None)


def run_page(page, with_slow=False):
    """In the working folder. Returns whether every block was run."""
    Path("examples").symlink_to(PROJECT_DIRECTORY / "examples")
    names, printed = {}, None
    for language, text in blocks(page):
        if language == "sh slow" and not with_slow:
            printed = None
        elif language.startswith("sh"):
            printed = "".join(run_line(line) for line in text.replace("\\\n", " ").splitlines())
        elif language == "python":
            Path("block.py").write_text(text, encoding="utf-8")
            with contextlib.redirect_stdout(io.StringIO()) as captured:
                names = runpy.run_path("block.py", names)
            printed = captured.getvalue()
        elif language == "output":
            wrong = printed is not None and misquoted(text, printed)
            assert not wrong, f"{page.name} quotes\n{wrong}\nbut this was printed:\n{printed}"
        elif named := re.match(r"# (\S+\.toml)\n", text):
            Path(named[1]).write_text(text, encoding="utf-8")
    return with_slow or all(language != "sh slow" for language, _ in blocks(page))


def redraw(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_page(page, with_slow=True)
        for target in pictures(page):
            picture = Image.open(target.name).convert("RGB")
            picture.thumbnail((WIDEST_PICTURE, 2 * WIDEST_PICTURE), Image.Resampling.LANCZOS)
            picture.quantize(dither=Image.Dither.NONE, method=Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or filter(pictures, PAGES):
        redraw(page)
