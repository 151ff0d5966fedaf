"""The tape of ordinary equations with their derivatives, and the map from a window to their parameters."""

import numpy as np

from hopfline.continuation.window import LineWindow, Window
from hopfline.model.derivatives import get_state_symbols, substitute_uniform_state
from hopfline.model.model import Model, cache_on_model
from hopfline.model.parsing.expressions import differentiate
from hopfline.model.singularities.zero_limits import find_vanishing_bases, guard_zero_limits
from hopfline.model.tape import Tape, build_tape
from hopfline.orbits.ordinary.corrector import OrdinaryEquations
from hopfline.runtime.errors import InputError


@cache_on_model
def get_ordinary_tape(model: Model, indices: tuple[int, ...]) -> Tape | None:
    """Return a tape from the species and the parameters to each rate of a uniform state, followed by its derivatives.

    They are by each species, and by the parameters `indices`. Return None if they exceed the size limit of a tape.
    """
    species, parameters = get_state_symbols(model), model.parameter_symbols
    rates, variables = substitute_uniform_state(model, model.equations), [*species, *(parameters[i] for i in indices)]
    bases, outputs = find_vanishing_bases(rates), []
    for rate in rates:
        outputs += [rate, *(guard_zero_limits(differentiate(rate, variable), bases) for variable in variables)]
    try:
        return build_tape([*species, *parameters], outputs)
    except InputError:
        return None


def build_ordinary_equations(window: Window, model: Model) -> OrdinaryEquations:
    """Return the equations of `model`, whose parameters on the axes of `window` vary."""
    tape, width = get_ordinary_tape(model, tuple(window.indices.tolist())), len(model.species)
    assert tape is not None
    constants, count = tape.registers.copy(), len(window.indices)
    constants[width : width + len(model.parameters)] = model.values
    if isinstance(window, LineWindow):
        origins, directions, margin = window.origin[:count], window.direction[:count, None], 0.0
    else:
        origins, directions, margin = np.zeros(count), np.eye(count), np.inf
    table = np.column_stack([width + window.indices, window.logarithmic, window.ranges, origins])
    return OrdinaryEquations(
        tape.code, constants, tape.outputs.reshape(width, -1), table, directions.astype(float, order="C"), margin
    )
