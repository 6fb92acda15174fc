"""Running a learner, and scoring and saving its checkpoints on the way."""

import logging
import math
from pathlib import Path

from gym_matching.support import Progress

from .archive import reporting_damage
from .budget import update_fits
from .registry import find_algorithm
from .run import CHECKPOINT_FILE, LOG_DIRECTORY, Checkpoint, log_files
from .selection import score_checkpoint

_logger = logging.getLogger(__name__)


class TrainingLoop:
    """Takes `checkpoint` to the recipe's last step, updating it in place.

    With `replacing`, the directory holds another run, which stays whole until this one has its first score.
    """

    def __init__(
        self, checkpoint: Checkpoint, directory: Path, jobs: int, progress: Progress | None, replacing: bool
    ) -> None:
        self._checkpoint = checkpoint
        self._directory = directory
        self._jobs = jobs
        self._progress = progress
        self._replacing = replacing
        self._replaced_logs = log_files(directory) if replacing else set()
        self._recipe = checkpoint.setup.recipe
        self._algorithm = find_algorithm(self._recipe.algo)
        learner_type = self._algorithm.learner_type()
        self._learner = learner_type(checkpoint.setup, checkpoint.steps_done, jobs)
        if not checkpoint.scores and not self._can_update():
            raise ValueError(
                f"steps={self._recipe.steps:,} is too few: one update of {self._recipe.algo} takes "
                f"{self._learner.update_steps:,} steps with these settings. Give at least that many."
            )

    def _can_update(self) -> bool:
        return update_fits(self._learner.steps_done, self._learner.update_steps, self._recipe.steps)

    def run(self) -> None:
        checkpoint = self._checkpoint
        directory = self._directory
        if checkpoint.scores:
            with reporting_damage(directory / CHECKPOINT_FILE, "checkpoint"):
                self._learner.restore(checkpoint.learner_state)
                checkpoint.agent()  # Shows whether the kept parameters are whole.
            checkpoint.write_results(directory)  # The run may have been killed between the checkpoint and these files.
        if not self._replacing:
            checkpoint.save(directory)
        try:
            if self._can_update():
                _logger.info("starting at step %s of %s", f"{checkpoint.steps_done:,}", f"{self._recipe.steps:,}")
                self._learner.learn(directory / LOG_DIRECTORY, self._after_update)
        finally:
            if self._replacing and not checkpoint.scores:  # The old run stays, so this one's logs must go.
                for file in log_files(directory) - self._replaced_logs:
                    file.unlink()

    def _evaluations_due(self, steps: int) -> int:
        return steps * self._recipe.evaluations // self._recipe.steps

    def _after_update(self) -> None:
        steps = self._learner.steps_done
        is_last = not self._can_update()
        if self._progress:
            self._progress(1.0 if is_last else steps / self._recipe.steps)
        if is_last or self._evaluations_due(steps) > self._evaluations_due(self._checkpoint.steps_done):
            self._take_checkpoint(steps)

    def _take_checkpoint(self, steps: int) -> None:
        checkpoint = self._checkpoint
        parameters = self._learner.parameters()
        agent = self._algorithm.make_agent(checkpoint.setup, parameters, {})
        score_to_beat = None
        if checkpoint.scores and not self._algorithm.keeps_last_checkpoint:
            score_to_beat = checkpoint.best
        score = score_checkpoint(agent, steps, score_to_beat, max(checkpoint.references.values()), self._jobs)

        checkpoint.scores.append(score)
        if checkpoint.best is score:
            checkpoint.best_parameters = parameters
        checkpoint.learner_state = self._learner.state()
        checkpoint.save(self._directory)
        checkpoint.write_results(self._directory)
        _logger.info("checkpoint at step %s: %s", f"{steps:,}", score)
        for file in self._replaced_logs:
            file.unlink(missing_ok=True)
        self._learner.log({"eval/cost": score.cost} if math.isfinite(score.cost) else {})
