"""The `hopfline` command. Command modules import the library inside their functions, so `--help` is quick."""

import atexit
import gc
import importlib
import logging
import os
import sys
from typing import Any

import click

from hopfline.cli import console, watchdog
from hopfline.cli.options import check_repeated_options
from hopfline.cli.output import CommandError
from hopfline.runtime.errors import HopflineError, InputError
from hopfline.runtime.kernel_cache import CURVE_KERNELS, SIMULATION_KERNELS, schedule_precompilation
from hopfline.runtime.outputs import hold_output_locks
from hopfline.version import __version__

# Each is a function of that name in the module of that name.
_COMMANDS = (
    *("models", "roots", "scan", "branches", "trace", "points", "query", "plot", "export"),
    *("simulate", "verify", "sweep", "report", "reproduce"),
)

# The modules whose kernels each command is likely to need, which are compiled in the background. `branches` chooses its
# own, by the model.
_PRECOMPILED_MODULES = {
    **dict.fromkeys(("scan", "trace", "sweep", "reproduce"), (CURVE_KERNELS,)),
    **dict.fromkeys(("simulate", "verify"), (SIMULATION_KERNELS,)),
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return getattr(importlib.import_module(f"hopfline.cli.{cmd_name}"), cmd_name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run as a standalone program."""
        console.replace_closed_streams()
        watchdog.start_watchdog()
        # Figures only go to files. matplotlib does not load if this names a backend that is not installed.
        os.environ.pop("MPLBACKEND", None)
        try:
            return super().__call__(*args, **kwargs)
        except OSError as error:
            console.discard_buffered_output()
            subject = f"Could not use '{error.filename}'" if error.filename else "Could not write the output"
            sys.exit(f"Error: {subject}: {error.strerror or error}.")

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        resolved = super().resolve_command(ctx, args)
        if resolved[1] is not None:
            check_repeated_options(resolved[1], resolved[2], ctx)
        schedule_precompilation(_PRECOMPILED_MODULES.get(resolved[0] or "", ()))
        return resolved

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with hold_output_locks():
                return super().invoke(ctx)
        except (KeyboardInterrupt, Exception) as error:
            if isinstance(error, KeyboardInterrupt) or watchdog.was_interrupted():
                raise CommandError(" ".join(["Interrupted.", *getattr(error, "__notes__", [])])) from None
            if isinstance(error, MemoryError):
                raise CommandError("Out of memory. Ask for less at once, or use fewer workers.") from error
            if not isinstance(error, HopflineError):
                raise
            failure = CommandError(str(error))
            failure.exit_code = 2 if isinstance(error, InputError) else 1  # type: ignore[misc]
            raise failure from error


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__)
def main() -> None:
    """Bifurcation diagrams of reaction-diffusion systems with delays.

    MODEL is a model file or a bundled name. Start with `hopfline trace memory`.

    Exit codes: 0 done; 2 bad input; 1 failed, incomplete or contradicted (what was found is still saved).
    """
    logging.basicConfig(format="%(message)s", stream=sys.stderr)
    # The matrices are tiny, so threads inside BLAS only compete with the worker processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing numba makes a great many objects and no garbage; collecting them is a tenth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    console.enable_transliteration()
