"""Write the parts of the manual that come from the package: the command reference and the scenario pages.

    python docs/generate.py            Rewrite the pages and the pictures.
    python docs/generate.py --check    Change nothing, and exit with 1 if a page's text is out of date.

Each page keeps its own introduction above MARKER. Everything below the marker is replaced.
"""

import argparse
import inspect
import math
import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import typer
from matplotlib.figure import Figure
from matplotlib.image import imsave

import gym_matching as gm
from gym_matching.cli import app
from gym_matching.policy.registry import PRETRAINED_AGENTS

REFERENCE = Path(__file__).with_name("reference")
FIGURES = Path(__file__).with_name("figures")
MARKER = "<!-- docs/generate.py writes everything below this line. -->"
MAX_ROWS = 30  # Longer lists of classes or edges are left to the exported model file.
PICTURE_STEPS = 300


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines)


def paragraph(text: str) -> str:
    return textwrap.fill(" ".join(text.split()), 120, break_long_words=False, break_on_hyphens=False)


def parameter_row(parameter: Any) -> tuple[str, str, str]:
    if parameter.param_type_name == "argument":
        usage = parameter.name.upper()
    elif parameter.is_flag:
        usage = " / ".join([*parameter.opts, *parameter.secondary_opts])
    else:
        usage = f"{parameter.opts[0]} {parameter.metavar or parameter.name.upper()}"

    if parameter.required:
        default = "required"
    elif parameter.default is None or parameter.default is False:
        default = ""
    else:
        default = f"`{parameter.default}`"
    return f"`{usage}`", parameter.help or "", default


def command_sections() -> list[str]:
    group: Any = typer.main.get_command(app)
    sections = []
    for name, command in group.commands.items():
        arguments = [each.name.upper() for each in command.params if each.param_type_name == "argument"]
        sections += [
            f"## {name}",
            f"```text\ngym-matching {name} {' '.join(arguments)} [OPTIONS]\n```",
            inspect.cleandoc(command.help),
            table(["Argument or option", "Meaning", "Default"], map(parameter_row, command.params)),
        ]
    return sections


def scenario_ids() -> dict[str, str]:
    """The environment id of each scenario, by the scenario's name."""
    return {
        spec.kwargs["model"]: spec.id
        for spec in gym.registry.values()
        if str(spec.entry_point).startswith("gym_matching") and "model" in spec.kwargs
    }


def pretrained_agents(model: gm.Model | gm.Market) -> str:
    names = []
    for algorithm in PRETRAINED_AGENTS:
        try:
            gm.make_policy(algorithm, model)
        except gm.PolicyError:
            continue
        names.append(f"`{algorithm}`")
    return ", ".join(names) or "none"


def class_table(model: gm.Model | gm.Market) -> str:
    if len(model.classes) > MAX_ROWS:
        return paragraph(f"`gym-matching describe {model.name} --export FILE.toml` writes out all the classes.")
    columns: dict[str, Sequence[object]] = {"Index": range(len(model.classes))}
    columns["Class"] = [*model.demand, *model.supply]
    if model.supply:
        columns["Side"] = ["demand"] * len(model.demand) + ["supply"] * len(model.supply)
    columns["Arrival rate"] = [f"{rate:.4g}" for rate in model.rates]
    columns["Holding cost"] = [f"{cost:g}" for cost in model.costs]
    if isinstance(model, gm.Market):
        columns["Mean patience"] = ["never abandons" if math.isinf(mean) else f"{mean:g}" for mean in model.patience]
        columns["Loss"] = [f"{loss:g}" for loss in model.losses]
    return table(list(columns), zip(*columns.values(), strict=True))


def edge_table(model: gm.Model | gm.Market) -> str:
    if len(model.edges) > MAX_ROWS:
        return paragraph(f"`gym-matching describe {model.name} --export FILE.toml` writes out the edges in order.")
    columns: dict[str, Sequence[object]] = {"Action": range(1, len(model.edges) + 1)}
    columns["Classes matched"] = [", ".join(edge) for edge in model.edges]
    if isinstance(model, gm.Market):
        columns["Reward"] = [f"{reward:g}" for reward in model.rewards]
    return table(list(columns), zip(*columns.values(), strict=True))


def model_sections(model: gm.Model) -> list[str]:
    relaxation = gm.relax(model)
    edges = len(model.edges)
    arguments = "`action_mode`, `invalid_action` and `render_mode`"
    if model.name == "NN":
        arguments = f"`delta`, {arguments}"
    return [
        "## Action space",
        paragraph(f"""
            An action is a set of at most {model.max_matches} matches. Action 0 matches nothing, and actions 1 to
            {edges} each make one match, as in the table. Later actions make several. Row k of
            `env.unwrapped.matchings` gives the items that action k removes, and `info["action_mask"]` marks the
            feasible actions. In [edge mode](../environments.md#edge-mode) there are only {edges + 1} actions."""),
        edge_table(model),
        "## Observation space",
        "The observation is the number of items of each class that are present, including the two that just arrived.",
        class_table(model),
        "## Rewards",
        paragraph("""
            The reward is minus the total holding cost of the items in the observation that the step returns. The
            [workload relaxation](../../background/model.md#the-workload-and-the-lower-bound) gives these figures."""),
        table(
            ["Quantity", "Value"],
            [
                ("Bottleneck", ", ".join(relaxation.bottleneck) or "none"),
                ("Margin δ", f"{relaxation.delta:.4g}"),
                ("Threshold τ\\*", f"{relaxation.tau_star:.3f}"),
                ("The paper's lower bound on the long-run cost, η̂\\*", f"{relaxation.eta_hat:.3f}"),
                ("The sharper `lower_bound`", f"{relaxation.lower_bound:.3f}"),
            ],
        ),
        "## Starting state",
        "The queues start empty, and then one demand item and one supply item arrive.",
        *closing_sections(model, arguments),
    ]


def market_sections(market: gm.Market) -> list[str]:
    observation = "The observation is the number of items of each class that are present, including the new arrival."
    if market.period:
        observation += f" Its last entry is the phase: the fraction that has passed of the period of {market.period:g}."
    if market.unit:
        observation += f" The unit of time is the {market.unit}."
    return [
        "## Action space",
        paragraph(f"""
            There is one step for each arrival. Action 0 waits, and actions 1 to {len(market.edges)} each make one
            match. `info["action_mask"]` marks the feasible actions."""),
        edge_table(market),
        "## Observation space",
        paragraph(observation),
        class_table(market),
        "## Rewards",
        paragraph(f"""
            The reward is that of the match, minus the holding costs and the losses from abandonment until the next
            arrival. By the [fluid bound](../../background/bounds.md#the-fluid-bound), no policy has a long-run cost
            below {gm.bound(market).value:.3f} per unit of time."""),
        "## Starting state",
        "The queues start empty at time 0, and then one item arrives.",
        *closing_sections(market, "`invalid_action`, `render_mode`, `log`, `start` and `end`"),
    ]


def closing_sections(model: gm.Model | gm.Market, arguments: str) -> list[str]:
    limit = gym.spec(scenario_ids()[model.name]).max_episode_steps
    return [
        "## Episode end",
        f"An episode never terminates. It is truncated after {limit:,} steps.",
        "## Arguments",
        paragraph(f"""
            `gym.make` takes {arguments}. The [API reference](../api/environments.md) explains them, and
            [Environments](../environments.md) describes the behaviour that all scenarios share."""),
    ]


def scenario_sections(name: str, env_id: str) -> list[str]:
    model = gm.scenario(name)
    env = gym.make(env_id)
    summary = [
        ("Action space", f"`{env.action_space}`"),
        ("Observation space", f"`Box`, of shape `{env.observation_space.shape}` and type float32"),
        ("Graph", f"{len(model.classes)} classes and {len(model.edges)} edges"),
        ("Pretrained agents", pretrained_agents(model)),
    ]
    return [
        f"![The graph of {name}, with the queues and the last matches at one step](../../figures/scenarios/{name}.png)",
        table(["Make it with", f'`gym.make("{env_id}")`'], summary),
        *(market_sections(model) if isinstance(model, gm.Market) else model_sections(model)),
    ]


def draw_scenario(name: str, env_id: str) -> None:
    """Save a rendered frame in which a match has just been made, once the queues have had time to fill."""
    env = gym.make(env_id, render_mode="rgb_array")
    policy = gm.make_policy("lp" if isinstance(gm.scenario(name), gm.Market) else "h-mwt", env)
    observation, _ = env.reset(seed=0)
    for step in range(2 * PICTURE_STEPS):
        action = policy(observation)
        observation, *_ = env.step(action)
        if step >= PICTURE_STEPS and action != 0:
            break
    frame: Any = env.render()
    imsave(FIGURES / "scenarios" / f"{name}.png", frame)
    env.close()


def draw_network(model: gm.Model) -> None:
    """Save the README's picture: the graph, with each class's arrival rate and holding cost."""
    figure = Figure(figsize=(6.4, 3), dpi=100)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.9, len(model.demand) - 0.5), ylim=(-0.75, 1.75))
    axes.set_axis_off()
    places = {}
    figures = zip(model.rates, model.costs, strict=True)
    for side, names, y, colour in ("demand", model.demand, 1, "#9CCBEA"), ("supply", model.supply, 0, "#F5CF7A"):
        axes.text(-0.8, y, side, va="center", fontsize=12)
        for x, name in enumerate(names):
            rate, cost = next(figures)
            places[name] = x, y
            circle = {"boxstyle": "circle", "facecolor": colour, "edgecolor": "none"}
            axes.text(x, y, name, ha="center", va="center", fontsize=14, bbox=circle)
            axes.text(x, 1.45 if y else -0.45, f"rate {rate:.3f}\ncost {cost:g}", ha="center", va="center")
    for demand, supply in model.edges:
        axes.plot(*zip(places[demand], places[supply], strict=True), color="#555555")
    figure.savefig(FIGURES / "network.png")


def page_text(page: Path, sections: list[str]) -> str:
    introduction = page.read_text("utf-8").partition(MARKER)[0] if page.exists() else f"# {page.stem}"
    return "\n\n".join([introduction.rstrip(), MARKER, *sections]) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--check", action="store_true", help="only report the pages that are out of date")
    check = parser.parse_args().check

    sections = {REFERENCE / "commands.md": command_sections()}
    for name, env_id in scenario_ids().items():
        sections[REFERENCE / "scenarios" / f"{name}.md"] = scenario_sections(name, env_id)
    pages = {page: page_text(page, parts) for page, parts in sections.items()}

    if check:
        stale = [page.name for page, text in pages.items() if not page.exists() or page.read_text("utf-8") != text]
        if stale:
            sys.exit(f"Out of date: {', '.join(stale)}. Run python docs/generate.py.")
        return
    for page, text in pages.items():
        page.write_text(text, "utf-8")
    for name, env_id in scenario_ids().items():
        draw_scenario(name, env_id)
    draw_network(gm.scenario("NN"))


if __name__ == "__main__":
    main()
