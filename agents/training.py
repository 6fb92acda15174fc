"""`train`: run an algorithm, keep its best checkpoint, and continue after an interruption."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from gym_matching.files.writing import PathLike, check_writable
from gym_matching.lookup import ModelLike, as_model_without_log, environment_attribute
from gym_matching.support import Progress, warn
from gym_matching.support.results import Result
from gym_matching.support.text import joined, sentence, sentences
from gym_matching.support.threads import job_count

from .algorithm import TrainedAgent
from .budget import falls_short, overruns, overruns_harmlessly
from .registry import DEFAULT_ALGORITHM, find_algorithm

if TYPE_CHECKING:
    from gym_matching.simulation.evaluation import Estimate


@dataclass(frozen=True)
class TrainingResult(Result):
    """What `train` returns. Printing it shows the cost, and the learned rule if a person can read it.

    Attributes:
        agent: The checkpoint that the run kept, which is also saved as `agent.npz`.
        estimate: Its long-run cost, on other arrivals than those that it was chosen on.
        directory: The directory of the run.
        note: The doubts about the run itself. `warnings` has those about the estimate too.
        steps: The environment steps that the run took.

    Example:
        >>> import gym_matching as gm
        >>> brief = {"steps": 20_000, "evaluations": 1, "evaluation_steps": 10_000, "jobs": 1}
        >>> result = gm.train("N", "thresholds", "brief-run", **brief)
        >>> result.agent.name, result.directory.name
        ('thresholds', 'brief-run')
    """

    agent: TrainedAgent
    estimate: "Estimate"
    directory: Path
    note: str = ""
    steps: int = 0

    @property
    def cost(self) -> float:
        """The agent's estimated long-run cost."""
        return self.estimate.mean

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each doubt about the estimate or about the run, as a sentence."""
        return *self.estimate.warnings, *super().warnings

    def __str__(self) -> str:
        record = self.agent.record
        lines = []
        if rule := self.agent.rule_text():
            lines += [rule, ""]
        kept = f"trained for {self.steps:,} steps, best at step {record['steps']:,}, saved in {self.directory}"
        lines += [str(self.estimate), self.agent.note, kept]
        return "\n".join([*lines, *sentences(self.note)])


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
    **settings: object,
) -> TrainingResult:
    """Train an agent, and save it with its checkpoint and learning curve.

    Training keeps the checkpoint with the lowest long-run cost among those that drain queues longer than
    `trained_range`. The algorithm "thresholds" keeps its last checkpoint instead.

    Args:
        model: A `Model`, a `Market`, a scenario's name or environment id, a model file's path, or an environment.
        algo: "ppo" (the default), "dqn", "cma", which tunes the lookahead policy, or "thresholds", which learns a
            rule from rewards alone. The first two need the `agents` extra, and the others need no torch.
        out: The directory of the run. It is required.
        steps: The environment steps of the whole run. The default is 2×10⁶ for "ppo", 10⁶ for "dqn" and 1.6×10⁸ for
            "cma". For "thresholds" it is 1.2×10⁹, or 3×10⁸ in a market. A run makes whole updates, which it
            shortens to suit a small budget. It exceeds `steps` by 5% at most, and warns if it exceeds a number that
            you gave.
        seed: The default is 0. The same seed, libraries and kind of processor give the same agent.
        shaping: Whether PPO and DQN learn from the shaped reward, as they do by default wherever it exists. Otherwise
            they learn from the change in the holding cost from step to step, or from a market's own reward.
        action_mode: "flat" or "edge". The default is the environment's, or else "flat" up to 1,000 actions and
            "edge" beyond.
        resume: Continue from the last checkpoint in `out` with that run's settings, or start if there is no run.
            A larger `steps` extends the run.
        overwrite: Replace a run that is already in `out`. It stays whole until the new run's first checkpoint.
        progress: Called now and then with the fraction of the steps that are done.
        jobs: The cores for scoring checkpoints and for a search's trials. The default is all for "thresholds", and
            otherwise one. PPO and DQN themselves use one. The result does not depend on it.
        **settings: Any other hyperparameter of the algorithm, such as `learning_rate` or `evaluations`.

    Returns:
        The agent that was kept, and its cost.

    Raises:
        ValueError: If a setting is unknown, out of range or of no effect on the algorithm, if the algorithm cannot
            serve this model, if `steps` is too few for one update, or if the request disagrees with the run that is
            resumed.
        FileExistsError: If `out` holds a run, and it is neither resumed nor overwritten.
        UnstablePolicyError: If no policy is stable on this model.
        PolicyError: If the checkpoint to resume is damaged, or is another library's.
        ImportError: If the algorithm needs the `agents` extra, and that is not installed.

    Example:
        >>> import gym_matching as gm
        >>> brief = {"evaluations": 1, "evaluation_steps": 10_000, "jobs": 1}
        >>> result = gm.train("N", "thresholds", "run", steps=20_000, **brief)
        >>> sorted(file.name for file in result.directory.iterdir())
        ['agent.npz', 'checkpoint.npz', 'curve.csv', 'curve.png']
    """
    # These load the solver and the plotting library, which merely naming `train` should not.
    from gym_matching.exact.stationary import require_stable_policies
    from gym_matching.simulation.evaluation import evaluate

    from .agent_file import refuse_foreign_agent
    from .loop import TrainingLoop
    from .run import CHECKPOINT_FILE, Checkpoint, holds_run
    from .start import new_run, resumed_run

    if out is None:
        raise ValueError("train needs out=, the directory for the agent and its checkpoints.")
    action_mode = action_mode or environment_attribute(model, "action_mode")
    model = as_model_without_log(model, "train")
    directory = Path(out)
    require_stable_policies(model)
    if resume and not holds_run(directory):
        refuse_foreign_agent(directory)
    check_writable(directory / CHECKPOINT_FILE)
    named = {"steps": steps, "seed": seed, "shaping": shaping, "action_mode": action_mode}
    settings |= {name: value for name, value in named.items() if value is not None}
    if resume and overwrite:
        raise ValueError("Choose either resume or overwrite, not both.")

    if resume and (directory / CHECKPOINT_FILE).exists():
        checkpoint = resumed_run(Checkpoint.load(directory), model, algo, settings)
    elif holds_run(directory) and not overwrite:
        advice = "It has no checkpoint to resume from. Choose" if resume else "Continue it with --resume, or choose"
        raise FileExistsError(
            f"{directory} already holds a run. {advice} another --out, or replace it with --overwrite."
        )
    else:
        checkpoint = new_run(model, algo or DEFAULT_ALGORITHM, settings, job_count(jobs or 1))

    recipe = checkpoint.setup.recipe
    if jobs is None and not find_algorithm(recipe.algo).uses_all_cores:
        jobs = 1
    jobs = job_count(jobs)
    replacing = overwrite and holds_run(directory)
    with threadpool_limits(1):
        TrainingLoop(checkpoint, directory, jobs, progress, replacing).run()
    rounding = falls_short(checkpoint.steps_done, recipe.steps)
    if "steps" in settings:  # The default budgets are only round figures.
        rounding = rounding or overruns(checkpoint.steps_done, recipe.steps)
    if rounding:
        warn(sentence(rounding))
    if overruns_harmlessly(checkpoint.steps_done, recipe.steps):
        rounding = ""
    agent = checkpoint.agent()
    estimate = evaluate(model, agent, recipe.evaluation_steps, jobs=jobs)
    return TrainingResult(agent, estimate, directory, joined(checkpoint.note, rounding), checkpoint.steps_done)
