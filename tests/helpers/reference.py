"""The repository's paths, and values from a separate implementation."""

import json
from pathlib import Path

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"
REFERENCE = json.loads((FIXTURES / "reference.json").read_text())
"""Values from a separate implementation: exact to the digits shown, and the optima to ±0.003."""
SMALL = "N", "NN", "NNLight", "W"


def reference_cost(scenario, policy):
    return REFERENCE["scenarios"][scenario]["average_cost"][policy]
