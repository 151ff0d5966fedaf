"""A model set up for jitcdde: on central finite differences, as users do it, or on hopfline's own cosine grid."""

import contextlib
import tempfile
import time
import warnings
from typing import NamedTuple

import numpy as np
import symengine as se
from jitcdde import jitcdde, t, y

from hopfline.model.model import Model
from hopfline.model.terms import OperatorIndex
from hopfline.numerics.arrays import Floats
from hopfline.simulation.history import HistoryFunction
from hopfline.space.discretization.grid import Discretization
from hopfline.space.domain import get_domain


class Baseline(NamedTuple):
    """A compiled system, its constant history, and the positions of its unknowns."""

    solver: jitcdde
    initial_state: Floats
    x: Floats

    def run_timed(self, times: Floats, tolerance: float, timeout: float) -> tuple[float, Floats | None]:
        """Return the CPU time, and the first species at `times` and `x`, or None after `timeout` seconds."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.solver.purge_past()
            self.solver.constant_past(self.initial_state)
            self.solver.set_integration_parameters(
                rtol=tolerance, atol=tolerance / 100, first_step=1e-4, min_step=1e-12
            )
            started = time.process_time()
            self.solver.adjust_diff()
            deadline, states = time.perf_counter() + timeout, []
            for sample_time in times:
                # The wall clock is the cheaper one to read, and never runs behind.
                if time.perf_counter() > deadline and time.process_time() - started > timeout:
                    return time.process_time() - started, None
                states.append(self.solver.integrate(sample_time))
            return time.process_time() - started, np.array(states)[:, : len(self.x)]


def build_finite_difference_baseline(model: Model, history: HistoryFunction, cell_count: int) -> Baseline:
    """Second order and conservative: values in the cells, fluxes on the faces between them."""
    width = get_domain(model).volume / cell_count
    helpers, unknowns = _build_unknowns(model, cell_count)
    at_cells, at_faces = [{} for _ in range(cell_count)], [{} for _ in range(cell_count - 1)]
    for symbol, term in model.terms.items():
        row = unknowns[term.species, term.delay]
        if term.operator == OperatorIndex.MEAN:
            row = [_add_helper(helpers, sum(row) / cell_count)] * cell_count
        for cell, substitutions in enumerate(at_cells):
            substitutions[symbol] = row[cell]
        for left, right, substitutions in zip(row, row[1:], at_faces, strict=False):
            substitutions[symbol] = (right - left) / width if term.operator == OperatorIndex.DX else (left + right) / 2
    rates = []
    for source, flux in zip(
        _substitute_parameters(model, model.sources), _substitute_parameters(model, model.fluxes), strict=True
    ):
        faces = [0, *(flux.xreplace(substitutions) for substitutions in at_faces), 0]
        rates += [
            source.xreplace(substitutions) + (faces[i + 1] - faces[i]) / width
            for i, substitutions in enumerate(at_cells)
        ]
    x = (np.arange(cell_count) + 0.5) * width
    return Baseline(_compile_solver(model, rates, helpers), history(x, 0.0).ravel(), x)


def build_spectral_baseline(model: Model, history: HistoryFunction, size: int) -> Baseline:
    """hopfline's discretisation, with the values on the grid as unknowns, which saves jitcdde two transforms."""
    grid = Discretization(model, size)
    transforms, x = grid.transforms, grid.x
    helpers, unknowns = _build_unknowns(model, size)

    def multiply_row(row: list, matrix: Floats) -> list:
        return [
            se.Add(*(weight * item for weight, item in zip(column, row, strict=True))) for column in matrix.T.tolist()
        ]

    at_points = [{} for _ in range(size)]
    for symbol, term in model.terms.items():
        row = unknowns[term.species, term.delay]
        if term.operator == OperatorIndex.MEAN:
            row = [_add_helper(helpers, sum(row) / size)] * size
        elif term.operator == OperatorIndex.DX and any(symbol in flux.free_symbols for flux in model.fluxes):
            row = [
                _add_helper(helpers, slope)
                for slope in multiply_row(row, transforms.projections[0] @ transforms.operators[OperatorIndex.DX])
            ]
        for substitutions, item in zip(at_points, row, strict=True):
            substitutions[symbol] = item
    rates = []
    for source, flux in zip(
        _substitute_parameters(model, model.sources), _substitute_parameters(model, model.fluxes), strict=True
    ):
        fluxes = [_add_helper(helpers, flux.xreplace(substitutions)) for substitutions in at_points]
        transport = multiply_row(fluxes, transforms.projections[1] @ transforms.operators[OperatorIndex.VALUE])
        rates += [
            source.xreplace(substitutions) + divergence
            for substitutions, divergence in zip(at_points, transport, strict=True)
        ]
    return Baseline(_compile_solver(model, rates, helpers), history(x, 0.0).ravel(), x)


def _substitute_parameters(model: Model, expressions: tuple) -> list:
    values = dict(zip(model.parameter_symbols, model.values.tolist(), strict=True))
    return [se.sympify(expression).subs(values) for expression in expressions]


def _add_helper(helpers: list, expression: object) -> se.Symbol:
    helpers.append((se.Symbol(f"shared{len(helpers)}"), expression))
    return helpers[-1][0]


def _build_unknowns(model: Model, size: int) -> tuple[list, dict]:
    """Return the helpers, and the unknowns by species and delay. An evaluation reads each delayed value once."""
    helpers, delays, rows = [], model.evaluate(model.delays).tolist(), {}
    for species, delay in sorted({(term.species, term.delay) for term in model.terms.values()}):
        indices = range(species * size, (species + 1) * size)
        rows[species, delay] = [
            _add_helper(helpers, y(i, t - delays[delay])) if delays[delay] else y(i) for i in indices
        ]
    return helpers, rows


def _compile_solver(model: Model, rates: list, helpers: list) -> jitcdde:
    delays = model.evaluate(model.delays).tolist()
    solver = jitcdde(rates, helpers=helpers, delays=delays, max_delay=max(delays), verbose=False)
    # jitcdde builds with setuptools, which would read any pyproject.toml in the working directory.
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        solver.compile_C(simplify=False)
    return solver
