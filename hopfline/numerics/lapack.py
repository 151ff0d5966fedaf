"""LAPACK's LU factorisation for kernels, which cannot call SciPy."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload

from hopfline.numerics.arrays import Complexes, Ints

# numba's bridge to SciPy's LAPACK. Unlike a function pointer, a name leaves the kernel fit for the cache.
_getrf: Any = types.ExternalFunction(
    "numba_xxgetrf", types.intc(types.char, types.intp, types.intp, types.uintp, types.intp, types.uintp)
)
_COMPLEX = ord("z")
# The bridge is private to numba, and LLVM ends the process on an unknown name. Without it, kernels do their own work.
_HELPER_LIBRARY = getattr(numba, "_helperlib", None)
_IS_BRIDGED = "xxgetrf" in getattr(_HELPER_LIBRARY, "c_helpers", ())
# The bridge writes pivots of the Fortran integer width that numba was built for.
PIVOT_DTYPE = np.int64 if getattr(_HELPER_LIBRARY, "LAPACK_BUILD_ILP64", False) else np.int32


def is_lapack_available() -> bool:
    """Whether kernels may call `factorise`. It would corrupt memory if numba and SciPy differed in integer width."""
    try:
        from numba.np.linalg import ensure_lapack

        ensure_lapack()
    except (ImportError, RuntimeError):
        return False
    return _IS_BRIDGED


def factorise(columns: Complexes, pivots: Ints) -> None:
    """LU with partial pivoting, in place, of the matrix whose columns are the rows of `columns`.

    Row i was swapped with row `pivots[i]`, whose dtype must be `PIVOT_DTYPE`.
    """
    from scipy.linalg.lapack import zgetrf

    columns.T[:], pivots[:], _ = zgetrf(columns.T)


@overload(factorise)
def _overload_factorise(columns: Any, pivots: Any) -> Callable[[Complexes, Ints], None]:
    def factorise(columns: Any, pivots: Any) -> None:
        width = len(columns)
        _getrf(_COMPLEX, width, width, columns.ctypes.data, width, pivots.ctypes.data)
        for row in range(width):
            pivots[row] -= 1

    return factorise if _IS_BRIDGED else lambda columns, pivots: None
