"""A Stable-Baselines3 learner, with its whole state as plain arrays."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorboard  # noqa: F401  Stable-Baselines3 would find it missing only once the run has begun.
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from gym_matching.support import Array

from . import dqn, ppo
from .agent import Layers, Setup

_REPLAY_ARRAYS = "observations", "next_observations", "actions", "rewards", "dones", "timeouts"


class _BetweenUpdates(BaseCallback):
    def __init__(self, visit: Callable[[], None]) -> None:
        super().__init__()
        self._visit = visit

    def _on_rollout_start(self) -> None:
        self._visit()

    def _on_step(self) -> bool:
        return True


class Learner:
    def __init__(self, setup: Setup, steps_done: int, jobs: int = 1) -> None:
        self._recipe = setup.recipe
        self._module: Any = ppo if setup.recipe.algo == "ppo" else dqn
        # Runs with neighbouring seeds, and the parts of a resumed run, share no arrivals.
        seed = int(np.random.SeedSequence([setup.recipe.seed, steps_done]).generate_state(1)[0]) // 2
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # The first weights depend on it.
        try:
            self.algorithm = self._module.build(setup, seed)
        finally:
            torch.set_num_threads(threads)
        self.algorithm.num_timesteps = steps_done

    @property
    def steps_done(self) -> int:
        return int(self.algorithm.num_timesteps)

    def learn(self, logs: Path, visit: Callable[[], None]) -> None:
        """Train to the recipe's last step, calling `visit` between updates and at the end."""
        threads = torch.get_num_threads()
        validating = torch.distributions.Distribution._validate_args
        torch.set_num_threads(1)  # Faster for networks this small, and the same on any machine's core count.
        torch.distributions.Distribution.set_default_validate_args(False)
        self.algorithm.set_logger(configure(str(logs), ["tensorboard"]))
        try:
            remaining = self._recipe.steps - self.steps_done
            interval = 1 if self._recipe.algo == "ppo" else None
            self.algorithm.learn(remaining, _BetweenUpdates(visit), interval, reset_num_timesteps=False)
            visit()
        finally:
            self.algorithm.logger.close()
            torch.set_num_threads(threads)
            torch.distributions.Distribution.set_default_validate_args(validating)

    def log(self, values: dict[str, float]) -> None:
        for name, value in values.items():
            self.algorithm.logger.record(name, value)
        self.algorithm.logger.dump(self.steps_done)

    def layers(self) -> Layers:
        linear = [module for module in self._module.network(self.algorithm) if isinstance(module, torch.nn.Linear)]
        return [(each.weight.detach().numpy().T.copy(), each.bias.detach().numpy().copy()) for each in linear]

    def state(self) -> dict[str, Array]:
        policy = self.algorithm.policy
        arrays = {f"policy/{name}": tensor.numpy() for name, tensor in policy.state_dict().items()}
        for number, moments in policy.optimizer.state_dict()["state"].items():
            arrays |= {f"optimizer/{number}/{name}": tensor.numpy() for name, tensor in moments.items()}
        if replay := getattr(self.algorithm, "replay_buffer", None):
            arrays |= {f"replay/{name}": getattr(replay, name) for name in _REPLAY_ARRAYS}
            arrays["replay/position"] = np.array([replay.pos, replay.full])
        return arrays

    def restore(self, arrays: dict[str, Array]) -> None:
        policy = self.algorithm.policy
        policy.load_state_dict({name: torch.tensor(arrays[f"policy/{name}"]) for name in policy.state_dict()})
        optimizer = policy.optimizer.state_dict()
        for key, array in arrays.items():
            if key.startswith("optimizer/"):
                _, number, name = key.split("/")
                optimizer["state"].setdefault(int(number), {})[name] = torch.tensor(array)
        policy.optimizer.load_state_dict(optimizer)
        if replay := getattr(self.algorithm, "replay_buffer", None):
            for name in _REPLAY_ARRAYS:
                getattr(replay, name)[:] = arrays[f"replay/{name}"]
            replay.pos = int(arrays["replay/position"][0])
            replay.full = bool(arrays["replay/position"][1])
