"""`python -m gym_matching.relaxations.precompute [NAME=SECONDS ...]` recomputes the scenarios' stored bounds."""

import json
import sys
from dataclasses import asdict

from gym_matching.files.writing import to_json, write_atomically
from gym_matching.model import scenario
from gym_matching.relaxations.bound import SHIPPED_FILE, search

_SECONDS = {"N": 25, "NN": 25, "NNLight": 25, "W": 25, "Blood": 420}

if __name__ == "__main__":
    for name, seconds in (dict(each.split("=") for each in sys.argv[1:]) or _SECONDS).items():
        found = search(scenario(name), float(seconds))
        print(f"{name}: {found}", flush=True)
        write_atomically(SHIPPED_FILE, to_json(json.loads(SHIPPED_FILE.read_text("utf-8")) | {name: asdict(found)}))
