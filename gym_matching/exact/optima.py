"""The scenarios' optimal costs, stored as data. `python -m gym_matching.exact.optima` recomputes them."""

import json
from pathlib import Path

from gym_matching.files.writing import to_json, write_atomically
from gym_matching.model import AnyModel, scenario
from gym_matching.model.scenarios import scenario_name

SOLVED_SCENARIOS = "N", "NN", "NNLight", "W"
SOLVED_MARKETS = "Rides", "Flexible", "Diamond", "Pool"
_FILE = Path(__file__).with_name("optima.json")


def stored_optimum(model: AnyModel) -> float | None:
    """The stored optimum of the scenario that equals `model`, if there is one."""
    optimum: float | None = json.loads(_FILE.read_text()).get(scenario_name(model))
    return optimum


def regenerate() -> None:
    """Solve every scenario that is small enough, and store the optima."""
    from gym_matching.exact.optimum import solve  # Reading a stored optimum must not load the solver.

    optima = {name: round(solve(scenario(name)).cost, 4) for name in SOLVED_SCENARIOS + SOLVED_MARKETS}
    text = to_json(optima)
    write_atomically(_FILE, text)
    print(text, end="")


if __name__ == "__main__":
    regenerate()
