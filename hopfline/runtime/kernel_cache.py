"""The directory of compiled kernels, and background compilation. This module does not import numba."""

import atexit
import functools
import hashlib
import logging
import os
import re
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from hopfline.runtime.errors import HopflineError
from hopfline.runtime.files import lock_path, replace_atomically
from hopfline.runtime.limits import count_usable_cores

# The subject of the compilation notice, by the package of the kernel's module.
_PURPOSE_BY_PACKAGE = {"equilibrium_curves": "curves", "simulation": "simulation", "orbits": "orbits"}
_ENTRY_PATTERN = re.compile(r"\w+-[0-9a-f]{24}\.bin")
# More than one, because several versions of hopfline may share the directory.
_MAX_ENTRIES_PER_KERNEL = 4
# An entry that has not been loaded for this long is deleted.
_MAX_UNUSED_DAYS = 60
_SECONDS_PER_DAY = 86400
_DIGEST_BYTES = 32

# Modules with a function `precompile_kernels`.
CURVE_KERNELS = "hopfline.equilibrium_curves.mode_solver"
ORBIT_KERNELS = "hopfline.orbits.precompilation"
ORDINARY_ORBIT_KERNELS = "hopfline.orbits.ordinary.precompilation"
SIMULATION_KERNELS = "hopfline.simulation.driver"

_precompile_modules: list[str] = []


def get_cache_directory() -> Path:
    if configured := os.environ.get("HOPFLINE_CACHE"):
        return Path(configured)
    import platformdirs

    return platformdirs.user_cache_path("hopfline")


@functools.cache
def warn_once(message: str) -> None:
    logging.getLogger("hopfline").warning(message)


def schedule_precompilation(modules: Iterable[str]) -> None:
    """On the first cache miss, compile the large kernels of `modules` in a background process on each spare core."""
    _precompile_modules[:] = modules


def report_cache_miss(module: str) -> None:
    """Log that a kernel of `module` must be compiled, and start any scheduled precompilation."""
    purpose = _PURPOSE_BY_PACKAGE.get(module.partition(".")[2].partition(".")[0], "equations and roots")
    warn_once(f"Compiling the kernels for {purpose}. They are kept for later runs.")
    statements = [f"from {name} import precompile_kernels; precompile_kernels()" for name in _precompile_modules]
    _precompile_modules.clear()
    process_count = min(len(statements), count_usable_cores() - 1) if os.name == "posix" else 0
    for index in range(process_count):
        # -P keeps the working directory off sys.path.
        command, devnull = [sys.executable, "-P", "-c", "; ".join(statements[index::process_count])], subprocess.DEVNULL
        with suppress(OSError):
            process = subprocess.Popen(command, stdin=devnull, stdout=devnull, stderr=devnull)
            atexit.register(_kill_child, process, os.getpid())


def _kill_child(process: "subprocess.Popen[bytes]", parent_pid: int) -> None:
    if os.getpid() == parent_pid:
        process.kill()
        process.wait()


def get_entry_path(kernel_name: str, key: bytes) -> Path:
    return get_cache_directory() / f"{kernel_name}-{hashlib.sha256(key).hexdigest()[:24]}.bin"


def lock_entry(entry: Path) -> AbstractContextManager[None]:
    entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    return lock_path(entry, blocking=True)


def read_entry(entry: Path) -> bytes | None:
    """Return the payload of `entry` and mark it as used. Return None if it is missing or corrupt."""
    try:
        content = entry.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        if entry.stat().st_mtime < time.time() - _SECONDS_PER_DAY:
            entry.touch()
    payload = content[_DIGEST_BYTES:]
    return payload if hashlib.sha256(payload).digest() == content[:_DIGEST_BYTES] else None


def write_entry(entry: Path, payload: bytes) -> None:
    """Store `payload` and delete stale entries. A failure is only logged."""
    try:
        with lock_entry(entry), replace_atomically(entry) as temporary_path:
            temporary_path.write_bytes(hashlib.sha256(payload).digest() + payload)
    except (OSError, HopflineError):
        warn_once(
            f"Compiled kernels cannot be kept in '{entry.parent}', so every run compiles them again. "
            "Set HOPFLINE_CACHE to a writable directory."
        )
    with suppress(OSError):
        _prune_cache(entry.parent)


def _prune_cache(directory: Path) -> None:
    entries = [(path.stat().st_mtime, path) for path in directory.iterdir() if _ENTRY_PATTERN.fullmatch(path.name)]
    counts, min_time = Counter[str](), time.time() - _MAX_UNUSED_DAYS * _SECONDS_PER_DAY
    for last_used, path in sorted(entries, reverse=True):
        kernel_name = path.name.rpartition("-")[0]
        counts[kernel_name] += 1
        if counts[kernel_name] > _MAX_ENTRIES_PER_KERNEL or last_used < min_time:
            path.unlink()
