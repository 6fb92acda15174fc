"""`python -m gym_matching.relaxations.precompute [NAME=SECONDS ...]` recomputes the scenarios' stored bounds."""

import json
import sys

from gym_matching.files.writing import to_json, write_atomically
from gym_matching.lookup import as_slotted_model
from gym_matching.relaxations.bound import STORED_BOUNDS_FILE, search

_SECONDS = {"N": 25.0, "NN": 25.0, "NNLight": 25.0, "W": 25.0, "Blood": 420.0}


def regenerate(seconds_by_scenario: dict[str, float]) -> None:
    """Search for each scenario's bound, and store it as soon as it is found."""
    for name, seconds in seconds_by_scenario.items():
        found = search(as_slotted_model(name, "The joint bound", "gm.bound"), seconds)
        print(f"{name}: {found}", flush=True)
        stored = json.loads(STORED_BOUNDS_FILE.read_text("utf-8"))
        stored[name] = {"value": found.value, "method": found.method, "sets": found.sets}
        write_atomically(STORED_BOUNDS_FILE, to_json(stored))


if __name__ == "__main__":
    given = (argument.split("=") for argument in sys.argv[1:])
    regenerate({name: float(seconds) for name, seconds in given} or _SECONDS)
