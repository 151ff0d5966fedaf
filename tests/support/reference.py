"""Recomputed values for the bundled models; docs/development.md says how they were obtained."""

import json

from paths import DATA_DIRECTORY

REFERENCE = json.loads((DATA_DIRECTORY / "reference.json").read_text())
