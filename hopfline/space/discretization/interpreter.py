"""The kernel that runs a tape at many points at once."""

from hopfline.model.elementary import evaluate_elementary
from hopfline.model.tape import ADD, DIV, MUL, SUB
from hopfline.numerics.arrays import Floats, Ints
from hopfline.runtime.jit import kernel


@kernel
def run_tape(code: Ints, registers: Floats) -> None:
    points = registers.shape[1] * registers.shape[2]
    for row in range(len(code)):
        operation = code[row, 0]
        out, left, right = registers[code[row, 1]].flat, registers[code[row, 2]].flat, registers[code[row, 3]].flat
        if operation == MUL:
            for j in range(points):
                out[j] = left[j] * right[j]
        elif operation == ADD:
            for j in range(points):
                out[j] = left[j] + right[j]
        elif operation == SUB:
            for j in range(points):
                out[j] = left[j] - right[j]
        elif operation == DIV:
            for j in range(points):
                out[j] = left[j] / right[j]
        else:
            for j in range(points):
                out[j] = evaluate_elementary(operation, left[j], right[j])
