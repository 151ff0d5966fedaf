"""A counter of floating-point work, for iterative solvers whose cost cannot be estimated in advance."""

import threading

# One unit of a budget. It takes 1 to 4 ms on one core: least for a narrow orbit, most where large matrices dominate.
OPERATIONS_PER_COST_UNIT = 5e7
# Sums of multiples of this are exact, so a task's cost does not depend on its worker's earlier tasks.
_COST_QUANTUM = 2.0**-20


class _CostCounter(threading.local):
    cost = 0.0


_COST_COUNTER = _CostCounter()


def record_operations(operations: float) -> None:
    _COST_COUNTER.cost += round(operations / OPERATIONS_PER_COST_UNIT / _COST_QUANTUM) * _COST_QUANTUM


def get_recorded_cost() -> float:
    """Return this thread's total cost, in units of a budget."""
    return _COST_COUNTER.cost
