"""The manual's tables of trained agents.

    python benchmarks/train_agents.py [--ship] [NAME ...]
    python benchmarks/train_agents.py --shipped

The first trains the reported runs into runs/, which takes about an hour, and does not repeat a finished one. NAME picks
runs, such as NN-ppo-0, and `--ship` copies those of seed 0 into the package. The second scores the pretrained
agents.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from measure import header, row

import gym_matching as gm
from gym_matching.agents import load_agent
from gym_matching.agents.pretrained import pretrained_path
from gym_matching.exact.optima import SOLVED_MARKETS, SOLVED_SCENARIOS, stored_optimum
from gym_matching.exact.stationary import stationary_distribution
from gym_matching.simulation.recovery import recovers

ON_ANY_GRAPH = ("thresholds",)  # The other algorithms have pretrained agents only on graphs with two sides.
PRETRAINED = {
    f"{name}-{algo}-0": f"{name} --algo {algo} --seed 0"
    for algo in ("ppo", "dqn", "thresholds")
    for name in SOLVED_SCENARIOS + SOLVED_MARKETS
    if algo in ON_ANY_GRAPH or gm.scenario(name).supply
}
PRETRAINED |= {
    "Blood-ppo-0": "Blood --algo ppo --seed 0 --steps 6e6 --param values=joint,evaluations=4,evaluation_steps=1e6",
    "Blood-cma-0": "Blood --algo cma --seed 0 --steps 4e8 --param evaluation_steps=5e6",
    "City-ppo-0": "City --algo ppo --seed 0 --steps 4e6 --param values=prices,evaluations=5,learning_rate=0.001",
    "Tide-ppo-0": "Tide --algo ppo --seed 0 --steps 4e6 --param values=prices,evaluations=5,learning_rate=0.001",
    "Blood-thresholds-0": "Blood --algo thresholds --seed 0",
}
LONG_HORIZON = "--steps 5e6 --param gamma=0.999,gae_lambda=0.8"
REPORTED = (
    {f"NN-thresholds-{seed}": f"NN --algo thresholds --seed {seed}" for seed in range(5)}
    | {f"NN-{algo}-0": f"NN --algo {algo} --seed 0" for algo in ("ppo", "dqn")}
    | {f"NN-{algo}-unshaped": f"NN --algo {algo} --seed 0 --no-shaping" for algo in ("ppo", "dqn")}
    | {"NN-ppo-long": f"NN --algo ppo --seed 0 --no-shaping {LONG_HORIZON}"}
)
RUNS = PRETRAINED | REPORTED
COLUMNS = "cost", "above the optimum", "safeguard's share of steps", "recovers"
# A market's cost may be negative or near zero, so its gap is a difference and not a ratio.
GAP_TEXT = {
    "model": lambda cost, optimum: f"{abs(cost / optimum - 1):.2%}",
    "market": lambda cost, optimum: f"{cost - optimum:.3f}",
}


def pretrained_file(run_name: str) -> Path:
    scenario, algo, _ = run_name.split("-")
    return pretrained_path(scenario, algo)


def train(arguments: str, directory: Path) -> float:
    """Run the command, and return its minutes of processor time."""
    before = os.times()
    command = [sys.executable, "-m", "gym_matching", "train", *arguments.split(), "--out", str(directory)]
    subprocess.run([*command, "--overwrite"], check=True, stdout=sys.stderr)
    after = os.times()
    return (after.children_user + after.children_system - before.children_user - before.children_system) / 60


def measure(path: Path) -> list[str]:
    """The cost, its gap to the optimum, the safeguard's share of the steps, and recovery from long queues."""
    agent = load_agent(path)
    model = agent.model
    optimum = stored_optimum(model)
    try:
        distribution = stationary_distribution(model, agent, max_states=1_000_000 if optimum else 1)
    except (gm.ModelError, gm.TooManyStatesError, gm.UnstablePolicyError):
        estimate = gm.evaluate(model, agent)
        cost = estimate.mean
        safeguard_share = estimate.safeguard_share
        text = "unstable" if estimate.stable is False else f"{cost:.2f} ± {estimate.half_width:.2f}"
    else:
        cost = distribution.cost(model)
        safeguard_share = distribution.safeguard_share(model, agent)
        text = f"{cost:.3f}"
    gap = GAP_TEXT[model.kind](cost, optimum) if optimum else ""
    if agent.safeguard_rule is None:
        share = ""
    elif safeguard_share:
        share = f"{safeguard_share:.0e}"
    else:
        share = "0"
    return [text, gap, share, "yes" if recovers(model, agent) else "no"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--ship", action="store_true")
    parser.add_argument("--shipped", action="store_true")
    options = parser.parse_args()
    if options.shipped:
        header("`gym-matching train …`", *COLUMNS)
        for name in options.names or [each for each in PRETRAINED if "prices" not in PRETRAINED[each]]:
            row(f"`{PRETRAINED[name]}`", *measure(pretrained_file(name)))
        return
    header("`gym-matching train …`", *COLUMNS, "minutes")
    for name in options.names or REPORTED:
        directory = Path("runs") / name
        timing = directory / "minutes.json"
        if not timing.exists():
            timing.write_text(json.dumps(train(RUNS[name], directory)))
        row(f"`{RUNS[name]}`", *measure(directory), f"{json.loads(timing.read_text()):.1f}")
        if options.ship and name in PRETRAINED:
            shutil.copyfile(directory / "agent.npz", pretrained_file(name))


if __name__ == "__main__":
    main()
