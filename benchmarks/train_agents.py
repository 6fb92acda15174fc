"""Train every run that docs/results.md reports, and print its table.

    python benchmarks/train_agents.py [--ship] [NAME ...]

Runs go to runs/, one at a time on one core, and finished ones are not repeated. All of them take an
hour and a half. NAME picks runs, such as NN-ppo-0. `--ship` copies the shaped seed-0 agents into the package.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import gym_matching as gm
from gym_matching.agents import load_agent
from gym_matching.agents.shipped import shipped_path
from gym_matching.exact.optima import SOLVED_MARKETS, SOLVED_SCENARIOS, shipped_optimum
from gym_matching.exact.stationary import stationary_law
from gym_matching.simulation.recovery import recovers

SHIPPED = {
    f"{name}-{algo}-0": f"{name} --algo {algo} --seed 0"
    for algo in ("ppo", "dqn")
    for name in SOLVED_SCENARIOS + SOLVED_MARKETS
}
SHIPPED |= {
    "Blood-ppo-0": "Blood --algo ppo --seed 0 --steps 6e6 --param values=joint,evaluations=4,evaluation_steps=1e6",
    "Blood-cma-0": "Blood --algo cma --seed 0 --steps 4e8 --param evaluation_steps=5e6",
}
RUNS = (
    SHIPPED
    | {f"NN-ppo-{seed}": f"NN --algo ppo --seed {seed}" for seed in range(1, 5)}
    | {f"NN-{algo}-unshaped": f"NN --algo {algo} --seed 0 --no-shaping" for algo in ("ppo", "dqn")}
)


def train(arguments: str, directory: Path) -> float:
    """Run the command, and return its minutes of processor time."""
    before = os.times()
    command = [sys.executable, "-m", "gym_matching", "train", *arguments.split(), "--out", str(directory)]
    subprocess.run([*command, "--overwrite"], check=True, stdout=sys.stderr)
    return (sum(os.times()[2:4]) - sum(before[2:4])) / 60


def measure(directory: Path) -> list[str]:
    """The cost, its gap to the optimum, the share of slots handed over, and recovery from 1,000 units."""
    agent = load_agent(directory)
    model = agent.model
    try:
        law = stationary_law(model, agent, max_states=400_000 if shipped_optimum(model) else 1)
    except (gm.TooManyStatesError, gm.UnstablePolicyError):
        estimate = gm.evaluate(model, agent)
        cost, handed = estimate.mean, ""
        text = "unstable" if estimate.stable is False else f"{cost:.2f} ± {estimate.half_width:.2f}"
    else:
        states, probabilities = law.before_decision(model)
        cost, handed = law.cost(model), f"{probabilities @ agent.hands_over(states):.0e}"
        text = f"{cost:.3f}"
    optimum = shipped_optimum(model)
    gap = "" if not optimum else f"{cost - optimum:.3f}" if model.kind == "market" else f"{abs(cost / optimum - 1):.2%}"
    return [text, gap, handed, "yes" if recovers(model, agent) else "no"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(RUNS))
    parser.add_argument("--ship", action="store_true")
    options = parser.parse_args()
    print("| `gym-matching train …` | cost | above the optimum | steps handed over | recovers | minutes |")
    print("|---|---:|---:|---:|---|---:|")
    for name in options.names:
        directory = Path("runs") / name
        timing = directory / "minutes.json"
        if not timing.exists():
            timing.write_text(json.dumps(train(RUNS[name], directory)))
        cells = [f"`{RUNS[name]}`", *measure(directory), f"{json.loads(timing.read_text()):.1f}"]
        print(f"| {' | '.join(cells)} |", flush=True)
        if options.ship and name in SHIPPED:
            target = shipped_path(*name.split("-")[:2])
            target.parent.mkdir(exist_ok=True)
            shutil.copyfile(directory / "agent.npz", target)


if __name__ == "__main__":
    main()
