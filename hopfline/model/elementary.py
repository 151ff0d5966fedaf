"""The tape operations other than +, -, * and /, for the compiled tape interpreters."""

import math

from hopfline.model.tape import COS, COSH, EXP, GATE, LOG, POSITIVE, POW, SIN, SINH, SQRT, STEP, TAN, TANH
from hopfline.runtime.jit import inner


@inner
def evaluate_elementary(operation: int, left: float, right: float) -> float:
    if operation == POW:
        return left**right
    if operation == SQRT:
        return math.sqrt(left)
    if operation == EXP:
        return math.exp(left)
    if operation == LOG:
        return math.log(left)
    if operation == GATE:
        return 0.0 if right == 0 else left * right
    if operation == STEP:
        return 1.0 if left >= 0 else 0.0 if left < 0 else math.nan
    if operation == POSITIVE:
        return 1.0 if left > 0 else 0.0
    if operation == SIN:
        return math.sin(left)
    if operation == COS:
        return math.cos(left)
    if operation == TAN:
        return math.tan(left)
    if operation == SINH:
        return math.sinh(left)
    if operation == COSH:
        return math.cosh(left)
    return math.tanh(left) if operation == TANH else math.atan(left)
