"""Domains and bases against closed forms, and the rule that other directories do not depend on their kind."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
from model_texts import format_equations

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.model.terms import Shape
from hopfline.normal_forms.monomials import expand_cosine_product, multiply_wave_sets
from hopfline.space.bases.basis import CosineBasis, LaplacianEigenbasis, LegendreBasis, restore_basis
from hopfline.space.domain import get_domain

PACKAGE = Path(hopfline.__file__).parent
# The classes of single domains, symmetries and one-dimensional bases.
CONCRETE_CLASS = re.compile(r"(?!TensorProduct)\w+(Domain|Basis|basis)|Reflection|Translation\w*")
REMOVED_FLAGS = {"is_unbounded", "is_translation_invariant", "is_point_or_interval", "has_advection"}
# The modules that select a different algorithm for a continuum of wavenumbers.
CONTINUUM_MODULES = {
    "attractor_search/exploring.py",
    "attractor_search/gaps.py",
    "cli/roots.py",
    "diagrams/scanning.py",
    "diagrams/tracing.py",
    "equilibrium_diagrams/counted_states.py",
    "equilibrium_diagrams/diagram_diagnostics.py",
    "normal_forms/coefficients.py",
    "orbits/frozen_coefficients.py",
    "orbits/orbit_stability.py",
    "simulation/attractors.py",
    "steady_states/roots.py",
    "workflows/verification/audit.py",
    "workflows/verification/boxes.py",
    "workflows/verification/planning.py",
}


def get_name(node):
    return getattr(node, "attr", getattr(node, "id", ""))


def depends_on_domain_kind(node):
    """Return whether `node` tests the kind of a domain or basis, reads a model's length, or computes a wavenumber."""
    if isinstance(node, ast.ImportFrom):
        classes = [alias.name for alias in node.names if alias.name[0].isupper()]
        return node.module.startswith("hopfline.space") and any(map(CONCRETE_CLASS.fullmatch, classes))
    if isinstance(node, ast.Attribute):
        owner = get_name(node.value)
        reads_size = node.attr in ("length", "width") and owner.endswith("model")
        return reads_size or owner == "Shape" or node.attr in REMOVED_FLAGS
    if isinstance(node, ast.Compare):
        attributes = {(get_name(part.value), part.attr) for part in ast.walk(node) if isinstance(part, ast.Attribute)}
        literals = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
        return ("basis", "name") in attributes or (get_name(node.left) == "shape" and bool(literals & set(Shape)))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        numerator, denominator = (set(map(get_name, ast.walk(side))) for side in (node.left, node.right))
        return "pi" in numerator and bool(denominator & {"length", "volume"})
    return False


@pytest.fixture(scope="module")
def source_nodes():
    """The syntax nodes outside space/ and model/, each with its relative path."""
    paths = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")]
    paths = [path for path in paths if path.parts[0] not in ("space", "model")]
    assert len(paths) > 100
    trees = {path.as_posix(): ast.parse((PACKAGE / path).read_text(encoding="utf-8")) for path in paths}
    return [(path, node) for path, tree in trees.items() for node in ast.walk(tree)]


@pytest.mark.parametrize(
    "code",
    [
        "run.model.length is None",
        "from hopfline.space.bases.basis import CosineBasis",
        "from hopfline.space.homogeneous import RingDomain",
        "from hopfline.space.symmetry import Translation",
        "history.basis.name == 'cosine'",
        "n * np.pi / basis.length",
        "model.shape is Shape.RING",
        "model.shape in ('line', 'plane')",
        "model.shape.is_unbounded",
        "domain.has_advection",
    ],
)
def test_the_source_check_detects_each_violation(code):
    assert any(map(depends_on_domain_kind, ast.walk(ast.parse(code))))


def test_only_space_depends_on_the_kind_of_domain(source_nodes):
    # A normal form stores its shape and advection, from which it restores its symmetry.
    storage = ("normal_forms/coefficients.py", "normal_forms/form.py")
    violations = [(path, node) for path, node in source_nodes if path not in storage and depends_on_domain_kind(node)]
    assert [f"{path}:{node.lineno}" for path, node in violations] == []


def test_few_modules_select_an_algorithm_for_a_continuum_of_wavenumbers(source_nodes):
    assert {path for path, node in source_nodes if get_name(node) == "has_continuous_spectrum"} <= CONTINUUM_MODULES


@pytest.mark.parametrize(
    ("equation", "kind"),
    [
        ("lap(u) + dx(u)^2 - mean(u)", CosineBasis),
        ("lap(u) + dx(u)", LegendreBasis),
        ("lap(u) + x", LegendreBasis),
        ("dx(dx(u) + 1)", LegendreBasis),
    ],
)
def test_cosines_serve_only_where_the_equations_and_the_boundaries_are_reflection_symmetric(equation, kind):
    basis = get_domain(load_model(format_equations("3", u=equation))).build_basis(7)
    assert basis == kind(7, 3.0) == restore_basis(basis.name, 7, 3.0)


@pytest.mark.parametrize("kind", [CosineBasis, LaplacianEigenbasis])
def test_a_basis_reproduces_a_smooth_function_its_slope_and_its_cosines(kind):
    basis, anywhere = kind(31, 2.0), np.linspace(0, 2, 9)
    x, weights = basis.get_quadrature()
    coefficients = (1 + 3 * np.cos(np.pi * x)) @ basis.build_projection_matrix(basis.evaluate_functions(x), weights)
    assert coefficients @ basis.evaluate_functions(anywhere) == pytest.approx(1 + 3 * np.cos(np.pi * anywhere))
    assert coefficients @ basis.evaluate_derivatives(anywhere) == pytest.approx(
        -3 * np.pi * np.sin(np.pi * anywhere), abs=1e-9
    )
    assert basis.compute_cosine_amplitudes(coefficients, 4) == pytest.approx([1, 0, 3, 0], abs=1e-12)


def test_the_modes_of_an_interval_and_of_a_point():
    interval, point = (
        get_domain(load_model(format_equations("2*pi", u="lap(u)"))),
        get_domain(load_model(format_equations(None, u="u"))),
    )
    assert (list(interval.list_modes(2)), list(point.list_modes(2))) == ([0, 1, 2], [0])
    assert interval.compute_wavenumbers([0, 3]) == pytest.approx([0, 1.5])
    assert [interval.compute_squared_norm(0), interval.compute_squared_norm(3), point.compute_squared_norm(0)] == [
        2 * np.pi,
        np.pi,
        1,
    ]
    assert point.build_basis(31).size == 1


def test_a_product_of_cosines_holds_their_sums_and_differences():
    assert multiply_wave_sets([expand_cosine_product((mode,), 1) for mode in (2, 3, 0)], 1) == {
        (-5,),
        (-1,),
        (1,),
        (5,),
    }
