"""Figures and the HTML report."""

import importlib.util
import os

# Jupyter hands its backend on to the programs that it starts, and matplotlib does not load if they lack that package.
_backend = os.environ.get("MPLBACKEND", "")
if _backend.startswith("module://") and not importlib.util.find_spec(_backend.removeprefix("module://").split(".")[0]):
    del os.environ["MPLBACKEND"]
