"""`train`: run a recipe, keep its best checkpoint, and go on after an interruption."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from threadpoolctl import threadpool_limits

import gym_matching
from gym_matching.baselines.bid_price import BidPrice
from gym_matching.baselines.calibration import calibrated
from gym_matching.baselines.lookahead import AfterstateGreedy
from gym_matching.baselines.thresholds import inputs_of
from gym_matching.files.writing import PathLike, check_writable
from gym_matching.lookup import ModelLike, as_steady, environment_attribute
from gym_matching.model import AnyModel, Market
from gym_matching.relaxations.bound import standard_bound
from gym_matching.relaxations.prices import match_worth
from gym_matching.shaping.prices import TEMPERATURE
from gym_matching.shaping.reward_scale import RewardScale
from gym_matching.shaping.workload import FeatureMap
from gym_matching.support import Array, Progress, missing_extra
from gym_matching.support.threads import job_count

from .agent import Layers, Setup
from .archive import reading
from .kinds import AnyAgent, make_agent
from .recipes import SEARCHES, Recipe, make_recipe, settings_of
from .threshold_agent import ThresholdAgent

if TYPE_CHECKING:
    from gym_matching.simulation.estimate import Estimate

    from .run import Checkpoint

_LIBRARIES = "gymnasium", "numpy", "torch", "stable-baselines3", "sb3-contrib"


@dataclass(frozen=True)
class TrainingResult:
    """The best checkpoint of a run, and its cost on arrivals that played no part in choosing it."""

    agent: AnyAgent
    estimate: "Estimate"
    directory: Path

    def __str__(self) -> str:
        record = self.agent.record
        warning = "" if record["recovers"] else "\nNo checkpoint was seen to recover from overload. Train longer."
        kept = f"best at step {record['steps']:,}, saved in {self.directory}"
        rule = f"{self.agent}\n\n" if isinstance(self.agent, ThresholdAgent) else ""
        return f"{rule}{self.estimate}\n{self.agent.note}\n{kept}{warning}"


class _Learner(Protocol):
    """What `train` needs of an algorithm."""

    @property
    def steps_done(self) -> int: ...

    def learn(self, logs: Path, visit: Callable[[], None]) -> None: ...

    def log(self, values: dict[str, float]) -> None: ...

    def layers(self) -> Layers: ...

    def state(self) -> dict[str, Array]: ...

    def restore(self, arrays: dict[str, Array]) -> None: ...


def _learner_class(algo: str) -> Callable[[Setup, int, int], _Learner]:
    """Each is slow to import, and a saved agent needs none."""
    if algo == "cma":
        from . import cma

        return cma.Learner
    if algo == "thresholds":
        from . import threshold_search

        return threshold_search.Learner
    try:
        from . import learner
    except ImportError as error:
        raise missing_extra("agents", "Training", error) from error
    return learner.Learner


def _threshold_setup(model: AnyModel, recipe: Recipe, versions: dict[str, str], range_given: bool) -> Setup:
    from .threshold_search import MOST_NUMBERS, observed_range

    if (numbers := len(model.edges) * (len(inputs_of(model)) + 1)) > MOST_NUMBERS:
        raise ValueError(
            f"thresholds would search over {numbers:,} numbers on {model.name}, and its limit is {MOST_NUMBERS:,}. "
            "Use ppo, or a smaller graph."
        )
    if not range_given:
        recipe = replace(recipe, trained_range=observed_range(model, recipe.seed))
    return Setup(model, recipe, [], RewardScale.unchanged(), versions)


def _setup(model: AnyModel, algo: str, settings: dict[str, Any]) -> Setup:
    recipe = make_recipe(model, algo, **settings)
    harmless = {"seed", "action_mode"} | ({"shaping"} if recipe.algo == "thresholds" and not recipe.shaping else set())
    for name in settings.keys() - harmless - set(settings_of(recipe.algo)):
        raise ValueError(f"The setting {name} plays no part in {recipe.algo}. Leave it out.")
    if recipe.algo not in SEARCHES:
        model.actions(recipe.action_mode)  # Refuses a flat action space that is too large.
    _learner_class(recipe.algo)  # Says what to install, before any work.
    libraries = ("numpy", "cmaes") if recipe.algo in SEARCHES else _LIBRARIES
    versions = {"gym-matching": gym_matching.__version__} | {name: version(name) for name in libraries}
    if recipe.algo == "thresholds":
        return _threshold_setup(model, recipe, versions, "trained_range" in settings)
    if recipe.values == "prices" and isinstance(model, Market):
        usual = RewardScale.for_model(model, shaping=False)
        reward = replace(usual, centre=0.0, scale=TEMPERATURE * match_worth(model)) if recipe.shaping else usual
        return Setup(model, recipe, [], reward, versions, prices=BidPrice(model).prices)
    guide = calibrated(model, AfterstateGreedy) if recipe.values == "joint" else None
    if guide and recipe.algo == "cma" and not guide.fixed.all():  # A table that covers few sets is in the search's way.
        guide = guide.without_table()
    return Setup(model, recipe, FeatureMap(model).sets, RewardScale.for_model(model, recipe.shaping), versions, guide)


def _fresh(model: AnyModel, algo: str, settings: dict[str, Any], jobs: int = 1) -> "Checkpoint":
    from gym_matching.exact.optima import stored_optimum
    from gym_matching.simulation.estimate import evaluate

    from .run import Checkpoint

    setup = _setup(model, algo, settings)
    optimum = stored_optimum(model)
    label, name = ("lp", "lp") if isinstance(model, Market) else ("h-MWT", "h-mwt")
    references = {label: evaluate(model, name, setup.recipe.evaluation_steps, jobs=jobs).mean}
    if setup.prices:
        references["bid-price"] = evaluate(model, "bid-price", setup.recipe.evaluation_steps, jobs=jobs).mean
    references |= {"bound": standard_bound(model).value} if optimum is None else {"optimum": optimum}
    return Checkpoint(setup, {name: cost for name, cost in references.items() if math.isfinite(cost)})


def _resumed(checkpoint: "Checkpoint", model: AnyModel, algo: str | None, settings: dict[str, Any]) -> "Checkpoint":
    """Only `steps` may change, to train for longer."""
    setup = checkpoint.setup
    if model != setup.model:
        raise ValueError(f"This run was started on another model, {setup.model.name}. Resume it on that one.")
    stored = asdict(setup.recipe)
    recipe = make_recipe(model, **stored | settings | ({"algo": algo} if algo else {}))
    for name, value in asdict(recipe).items():
        if name != "steps" and value != stored[name]:
            raise ValueError(
                f"This run was started with {name}={stored[name]!r}, not {value!r}. "
                "Leave that setting out, or start a new run in another directory."
            )
    if recipe.steps < setup.recipe.steps:
        raise ValueError(f"This run was started with steps={setup.recipe.steps}. Leave steps out, or raise it.")
    return replace(checkpoint, setup=replace(setup, recipe=recipe))


def train(
    model: ModelLike,
    algo: str | None = None,
    out: PathLike | None = None,
    *,
    steps: int | None = None,
    seed: int | None = None,
    shaping: bool | None = None,
    action_mode: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    jobs: int | None = None,
    **settings: Any,
) -> TrainingResult:
    """Train an agent into the directory `out`.

    Args:
        algo: "ppo", the default, "dqn", "cma", which tunes the lookahead policy, or "thresholds", which learns a
            rule from rewards alone. The last two need no torch.
        steps: Environment steps. The default is 2×10⁶ for PPO, 10⁶ for DQN and 1.6×10⁸ for CMA. For thresholds it
            is 1.2×10⁹, or 3×10⁸ in a market.
        seed: The default is 0.
        shaping: Whether to train on the workload-shaped reward, as by default.
        action_mode: The default is the environment's, or else "flat" up to 1,000 actions and "edge" beyond.
        resume: Go on from the last checkpoint in `out`, with that run's settings.
        overwrite: Replace a run that is already in `out`. It stays whole until the new run's first checkpoint.
        jobs: The cores for scoring checkpoints and for a search's trials: by default all for thresholds, and else
            one. PPO and DQN themselves use one. The result does not depend on it.
        settings: Any other field of the recipe, such as `learning_rate`.
    """
    from gym_matching.exact.stationary import require_stable_policies
    from gym_matching.simulation.estimate import evaluate

    from . import run, selection

    if out is None:
        raise ValueError("train needs out=, the directory for the agent and its checkpoints.")
    action_mode = action_mode or environment_attribute(model, "action_mode")
    model = as_steady(model, "train")
    directory = Path(out)
    require_stable_policies(model)
    check_writable(directory / run.CHECKPOINT_FILE)
    named = {"steps": steps, "seed": seed, "shaping": shaping, "action_mode": action_mode}
    settings |= {name: value for name, value in named.items() if value is not None}
    if resume and overwrite:
        raise ValueError("Choose either resume or overwrite, not both.")
    if resume and (directory / run.CHECKPOINT_FILE).exists():
        checkpoint = _resumed(run.Checkpoint.load(directory), model, algo, settings)
    elif run.holds_run(directory) and not overwrite:
        way = "It has no checkpoint to resume from. Choose" if resume else "Go on with --resume, or choose"
        raise FileExistsError(f"{directory} already holds a run. {way} another --out, or replace it with --overwrite.")
    else:
        checkpoint = _fresh(model, algo or "ppo", settings, job_count(jobs or 1))
    recipe = checkpoint.setup.recipe
    replacing = overwrite and run.holds_run(directory)
    keeps_last = recipe.algo == "thresholds"
    jobs = job_count(1 if jobs is None and not keeps_last else jobs)
    old_logs = run.log_files(directory) if replacing else set()

    def visit() -> None:
        done = learner.steps_done
        if progress:
            progress(min(1.0, done / recipe.steps))
        if done * recipe.evaluations // recipe.steps > checkpoint.steps_done * recipe.evaluations // recipe.steps:
            agent = make_agent(checkpoint.setup, learner.layers(), {})
            best = checkpoint.best if checkpoint.scores and not keeps_last else None
            score = selection.score(agent, done, best, max(checkpoint.references.values()), jobs)
            checkpoint.scores.append(score)
            if checkpoint.best is score:
                checkpoint.best_layers = agent.layers
            checkpoint.learner_state = learner.state()
            checkpoint.save(directory)
            checkpoint.publish(directory)
            for file in old_logs:
                file.unlink(missing_ok=True)
            learner.log({"eval/cost": score.cost} if math.isfinite(score.cost) else {})

    with threadpool_limits(1):
        learner = _learner_class(recipe.algo)(checkpoint.setup, checkpoint.steps_done, jobs)
        if checkpoint.scores:
            with reading(directory / run.CHECKPOINT_FILE, "checkpoint"):
                learner.restore(checkpoint.learner_state)
            checkpoint.publish(directory)  # A kill may have come between the checkpoint and these files.
        if not replacing:
            checkpoint.save(directory)
        try:
            if checkpoint.steps_done < recipe.steps:
                learner.learn(directory / run.LOGS, visit)
        finally:
            for file in run.log_files(directory) - old_logs if replacing and not checkpoint.scores else ():
                file.unlink()
    agent = checkpoint.agent()
    return TrainingResult(agent, evaluate(model, agent, recipe.evaluation_steps, jobs=jobs), directory)
