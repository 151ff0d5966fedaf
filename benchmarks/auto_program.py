"""AUTO-07p, from Debian's package `auto-07p`, compiled for a system of ordinary equations."""

import re
import resource
import subprocess
from pathlib import Path

import symengine as se

AUTO_LIBRARY = Path("/usr/lib/auto-07p/lib")
_UNUSED_SUBROUTINES = "".join(f"subroutine {name}\nend subroutine\n" for name in ("bcnd", "icnd", "fopt", "pvls"))
_SOURCE = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit double precision (a-h, o-z)
  dimension u(ndim), icp(*), par(*), f(ndim), dfdu(ndim, ndim), dfdp(ndim, *)
{rates}
  if (ijac == 0) return
  dfdu = 0
{by_state}
  if (ijac == 1) return
{by_parameter}
end subroutine
subroutine stpnt(ndim, u, par, t)
  implicit double precision (a-h, o-z)
  dimension u(ndim), par(*)
{start}
end subroutine
"""
# As in AUTO's own examples, but for tighter tolerances: the points must be right to six digits.
_SETTINGS = {
    "NCOL": 4, "IAD": 3, "ISP": 2, "ISW": 1, "ILP": 1, "NMX": 2000, "NPR": 2000, "MXBF": 0, "IID": 2, "ITMX": 8,
    "ITNW": 7, "NWTN": 3, "JAC": 1, "EPSL": 1e-7, "EPSU": 1e-7, "EPSS": 1e-5, "DSMIN": 1e-6, "IADS": 1, "NPAR": 11,
    "THL": {11: 0.0},
}  # fmt: skip


def _format_fortran(expression: se.Expr) -> str:
    text = re.sub(r"\d+\.\d*(?:e[-+]?\d+)?", lambda match: f"{float(match[0]):.17e}".replace("e", "d"), str(expression))
    return re.sub(r"\bp\b", "par(1)", re.sub(r"\bs(\d+)", r"u(\1)", text)).replace("/", "*1d0/")


def _get_child_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


class AutoProgram:
    """`rates` are formulas in s1, s2, ... and the parameter p. `state` is an equilibrium at its `value`."""

    def __init__(self, directory: str, rates: list[str], state: list[float], value: float) -> None:
        self.directory, self.size = Path(directory), len(rates)
        rows = dict(enumerate(map(se.sympify, rates), start=1))
        slopes = {(i, j): rate.diff(se.Symbol(f"s{j}")) for i, rate in rows.items() for j in rows}
        source = _SOURCE.format(
            rates="\n".join(f"f({i}) = {_format_fortran(rate)}" for i, rate in rows.items()),
            by_state="\n".join(
                f"dfdu{index} = {_format_fortran(slope)}" for index, slope in slopes.items() if slope != 0
            ),
            by_parameter="\n".join(
                f"dfdp({i}, 1) = {_format_fortran(r.diff(se.Symbol('p')))}" for i, r in rows.items()
            ),
            start="\n".join(
                [
                    f"par(1) = {_format_fortran(float(value))}",
                    *(f"u({i}) = {_format_fortran(float(state[i - 1]))}" for i in rows),
                ]
            ),
        )
        (self.directory / "model.f90").write_text(source + _UNUSED_SUBROUTINES)
        build = [
            "gfortran",
            "-O2",
            "-fopenmp",
            "-ffree-line-length-none",
            "model.f90",
            *map(str, AUTO_LIBRARY.glob("*.o")),
        ]
        subprocess.run([*build, "-o", "model"], cwd=directory, check=True, capture_output=True)

    def run(self, restart: tuple[bytes, int] | None = None, **settings: object) -> "AutoOutput":
        """Start at the equilibrium, or at `restart`: the solutions of an earlier run, and a label among them."""
        constants = _SETTINGS | {"NDIM": self.size, "IRS": restart[1] if restart else 0} | settings
        (self.directory / "fort.2").write_text("".join(f"{key} = {value}\n" for key, value in constants.items()))
        (self.directory / "fort.3").write_bytes(restart[0] if restart else b"")
        start_time = _get_child_cpu_seconds()
        subprocess.run(
            ["./model"], cwd=self.directory, check=True, capture_output=True, env={"OMP_NUM_THREADS": "1"}, timeout=60
        )
        return AutoOutput(self.directory, _get_child_cpu_seconds() - start_time)


class AutoOutput:
    """`rows` have the type of each point, its label, its parameter and its last column, which is an orbit's period."""

    TYPE_CODES = {"hopf": 3, "fold": 5, "period-doubling": 7, "user": -4}  # noqa: RUF012

    def __init__(self, directory: Path, seconds: float) -> None:
        self.seconds, self.solutions = seconds, (directory / "fort.8").read_bytes()
        lines = (line.split() for line in (directory / "fort.7").read_text().splitlines())
        self.rows = [(int(w[2]), int(w[3]), float(w[4]), float(w[-1])) for w in lines if w and w[0] != "0"]

    def list_points(self, kind: str) -> list[tuple[int, int, float, float]]:
        code = self.TYPE_CODES[kind]
        return [row for row in self.rows if row[0] * code > 0 and abs(row[0]) % 10 == abs(code)]

    def get_restart(self, kind: str, index: int = 0) -> tuple[bytes, int]:
        return self.solutions, self.list_points(kind)[index][1]
