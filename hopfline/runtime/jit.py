"""Compile kernels with numba and cache the machine code on disk.

numba's own cache ignores changes in the functions that a kernel calls, and loads corrupt entries. This one is keyed by
the source of all imported modules, and verifies a digest.

This module uses private numba APIs, which halve the compilation time. If one fails, only the cache is lost.
"""

import cmath
import functools
import hashlib
import math
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np

from hopfline.runtime import kernel_cache
from hopfline.runtime.errors import HopflineError
from hopfline.runtime.process_state import defer_interrupts, reduce_gc_frequency

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels take their workspace as arguments, so they need no reference counting.
_PRIVATE_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
# In `math`, these raise on some arguments, or return a float zero that raises as a divisor.
_RAISING_FUNCTIONS = ("cos", "cosh", "exp", "hypot", "log", "sin", "sinh", "sqrt", "tan")

_is_cache_disabled = False


def kernel(function: Function | None = None, **options: Any) -> Any:
    """Compile a function that Python calls, on first use, and cache it. It cannot allocate arrays."""
    if function is None:
        return functools.partial(kernel, **options)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return np.errstate(all="ignore")(_use_numpy_math(function))
    dispatcher = _create_dispatcher(function, _create_kernel_library, _PRIVATE_OPTIONS, options)
    entry_locks = ExitStack()
    with _disable_cache_on_error():
        dispatcher._cache = _DiskCache(function, dispatcher._cache, entry_locks)
    with suppress(AttributeError):
        dispatcher.compile = _guard_compilation(entry_locks)(dispatcher.compile)
    return dispatcher


def inner(function: Function | None = None, **options: Any) -> Any:
    """Compile a function that only kernels call. Calling it from Python crashes the interpreter."""
    if function is None:
        return functools.partial(inner, **options)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _use_numpy_math(function)
    private_options = _PRIVATE_OPTIONS | {"no_cpython_wrapper": True}
    dispatcher = _create_dispatcher(function, _create_link_only_library, private_options, options)
    # Otherwise numba compiles the function again for each literal argument.
    with suppress(AttributeError):
        template, unliteral = dispatcher.get_call_template, numba.types.unliteral
        dispatcher.get_call_template = lambda args, *rest: template(tuple(map(unliteral, args)), *rest)
    return dispatcher


def _create_dispatcher(
    function: Function, create_library: Callable[[Any], Any], private_options: dict[str, bool], options: dict[str, Any]
) -> Any:
    defaults: dict[str, Any] = {"error_model": "numpy", "nogil": True}
    with _disable_cache_on_error():
        from numba.core.cpu import CPUTargetOptions

        defaults |= {name: value for name, value in private_options.items() if hasattr(CPUTargetOptions, name)}
        defaults["pipeline_class"] = _build_pipeline_class(create_library)
    return numba.njit(**defaults | options)(function)


@contextmanager
def _guard_compilation(entry_locks: ExitStack) -> Iterator[None]:
    # LLVM calls back into Python, where a KeyboardInterrupt would be discarded and leave the kernel incomplete.
    with defer_interrupts(), entry_locks, reduce_gc_frequency():
        yield


def _use_numpy_math(function: Function) -> Function:
    """Replace `math` in the module of `function` by NumPy, which returns nan or inf as compiled code does."""
    for module in (math, cmath):
        if function.__globals__.get(module.__name__) is module:
            numpy_functions = {name: getattr(np, name) for name in _RAISING_FUNCTIONS}
            function.__globals__[module.__name__] = SimpleNamespace(**vars(module) | numpy_functions)
    return function


@contextmanager
def _disable_cache_on_error() -> Iterator[None]:
    """Guard a block that uses private numba APIs, which can change in any way."""
    global _is_cache_disabled
    try:
        yield
    except Exception as error:
        if not _is_cache_disabled:
            kernel_cache.warn_once(
                f"Compiled kernels cannot be kept with numba {numba.__version__} ({error!r}), so every run compiles "
                "them again. Upgrade hopfline, or install an earlier numba."
            )
        _is_cache_disabled = True


@functools.cache
def _build_pipeline_class(create_library: Callable[[Any], Any]) -> type:
    from numba.core.compiler import Compiler

    class Pipeline(Compiler):
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            with _disable_cache_on_error():
                self.state.library = create_library(self.state.targetctx.codegen())

        def define_pipelines(self) -> Any:
            pipelines = super().define_pipelines()
            with _disable_cache_on_error():
                # This pass only fuses array expressions, which would allocate.
                pipelines[0].passes = [item for item in pipelines[0].passes if item[0].__name__ != "NopythonRewrites"]
            return pipelines

    return Pipeline


def _create_link_only_library(codegen: Any) -> Any:
    """Return a library that skips optimisation and code generation. Both happen in the kernels that link it."""
    library = codegen.create_library("inner")

    class LinkOnlyLibrary(type(library)):  # type: ignore[misc]
        codegen = SimpleNamespace(set_env=lambda *args: None)

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _optimize_final_module(self) -> None: ...

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

    library.__class__ = LinkOnlyLibrary
    return library


def _create_kernel_library(codegen: Any) -> Any:
    """Return a library in which the functions that a kernel calls have internal linkage.

    Otherwise the linker picks the first copy that was loaded. Copies are optimised separately and can round
    differently, so a result would depend on whether the kernel came from the cache.
    """
    library = codegen.create_library("kernel")
    library.enable_object_caching()
    optimize = library._optimize_final_module

    def set_data_layout(module: Any) -> None:
        module.data_layout = codegen._data_layout

    def internalize_and_optimize(*args: Any, **kwargs: Any) -> Any:
        with _disable_cache_on_error():
            for function in library._final_module.functions:
                if function.linkage.name == "linkonce_odr":
                    function.linkage = "internal"
            # Before numba 0.62 this is a pass manager of another kind, without a builder.
            if isinstance(pipeline := codegen._module_pass_manager(), tuple):
                return pipeline[0].run(library._final_module, pipeline[1])
        return optimize(*args, **kwargs)

    # Numba runs two preliminary pipelines to prune reference counts, which kernels lack. The full one suffices.
    library._optimize_functions, library._optimize_final_module = set_data_layout, internalize_and_optimize
    return library


def _collect_sources(module: str, sources: dict[str, bytes]) -> None:
    """Collect the source of a module and of the package's modules whose kernels or constants it imports."""
    source = Path(cast(str, sys.modules[module].__file__)).read_bytes()
    sources[module] = source
    for line in source.decode().splitlines():
        words = line.split()
        if line.startswith("from hopfline") and len(words) > 3:
            for name in (words[1], *(f"{words[1]}.{word.strip(',')}" for word in words[3:])):
                if name in sys.modules and name not in sources and name != "hopfline":
                    _collect_sources(name, sources)


@functools.cache
def _compute_fingerprint(module: str) -> bytes:
    sources: dict[str, bytes] = {}
    _collect_sources(module, sources)
    versions = f"{numba.__version__} {sys.version} {numba.config.BOUNDSCHECK}"  # type: ignore[attr-defined]
    return hashlib.sha256(b"".join([versions.encode(), *(sources[name] for name in sorted(sources))])).digest()


class _DiskCache:
    """Replaces the `null_cache` of a numba dispatcher, and delegates all other attributes to it."""

    def __init__(self, function: Callable[..., Any], null_cache: Any, entry_locks: ExitStack) -> None:
        self.function, self.null_cache, self.entry_locks = function, null_cache, entry_locks
        # Computed at import, because an upgrade can replace the source files of a running process.
        self.fingerprint = _compute_fingerprint(function.__module__)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.null_cache, name)

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        with _disable_cache_on_error():
            return None if _is_cache_disabled else self._load(*args, **kwargs)
        return None

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        if not _is_cache_disabled:
            with _disable_cache_on_error():
                self._save(*args, **kwargs)

    def _entry(self, signature: Any, codegen: Any) -> Path:
        key = self.fingerprint + repr((signature, codegen.magic_tuple())).encode()
        return kernel_cache.get_entry_path(self.function.__name__, key)

    def _load(self, sig: Any, target_context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        entry = self._entry(sig, target_context.codegen())
        if (payload := kernel_cache.read_entry(entry)) is None:
            kernel_cache.report_cache_miss(self.function.__module__)
            # Wait for any process that is compiling this kernel. If locking fails, both compile it.
            with suppress(OSError, HopflineError):
                self.entry_locks.enter_context(kernel_cache.lock_entry(entry))
            if (payload := kernel_cache.read_entry(entry)) is None:
                return None
        rtsys.initialize(target_context)
        return CompileResult._rebuild(target_context, *pickle.loads(payload))

    def _save(self, sig: Any, cres: Any) -> None:
        from numba.core import serialize

        kernel_cache.write_entry(self._entry(sig, cres.codegen), serialize.dumps(cres._reduce()))
