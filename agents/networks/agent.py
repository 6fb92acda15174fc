"""A trained network as a policy, run with NumPy alone."""

import numpy as np

from gym_matching.policy import make_policy
from gym_matching.policy.adapters import ActionPolicy
from gym_matching.policy.base import Training
from gym_matching.policy.safeguard import SafeguardRule
from gym_matching.support import Array

from ..algorithm import Arrays, Record, TrainedAgent
from ..kind_traits import traits_of
from ..layers import Layer, unpack_layers
from .settings import NetworkRecipe, NetworkSetup


class Agent(ActionPolicy, TrainedAgent):
    """The greedy policy of a PPO or DQN network. Get one from `train`, `load_agent` or `make_policy`.

    A network cannot be trusted in states that it never saw. So when more than `recipe.trained_range` pairs wait, a
    safeguard decides instead: MaxWeight, or Longest in a market.

    Args:
        setup: The model, the hyperparameters and the features of the run.
        parameters: The network's weights and biases, by name.
        record: What was measured of this checkpoint.

    Attributes:
        model: The model that it was trained on.
        recipe: Its algorithm, as `recipe.algo`, and the hyperparameters.
        versions: The version of each library that training used.
        record: The training step of these weights, and what was measured of them.
        layers: The weights, with the shape (inputs, outputs), and the biases of each layer.

    Example:
        >>> import gym_matching as gm
        >>> from gym_matching.agents import Agent
        >>> agent = gm.make_policy("ppo", "N")
        >>> isinstance(agent, Agent), len(agent.layers)
        (True, 3)
    """

    verified_deterministic = True
    setup: NetworkSetup[NetworkRecipe]

    def __init__(self, setup: NetworkSetup[NetworkRecipe], parameters: Arrays, record: Record) -> None:
        recipe = setup.recipe
        super().__init__(setup.model, recipe.action_mode)
        self._set_origin(setup, parameters, record)
        self.layers = unpack_layers(parameters)
        baseline = self.model.safeguard_baseline
        rule = SafeguardRule(baseline, recipe.trained_range)
        self.use_safeguard(rule, make_policy(baseline, self.model))
        self.note = f"{setup.reward_text()}; {rule}"
        shortens_horizon = recipe.shaping and traits_of(self.model).has_workloads
        self.training = Training(recipe.gamma, shortens_horizon, self.actions.mode == "edge")
        self._features = setup.features()
        self.feature_model = setup.model
        # Double precision keeps a decision from depending on the batch that it is computed in.
        self._double_layers = [
            Layer(weights.astype(np.float64), biases.astype(np.float64)) for weights, biases in self.layers
        ]

    @property
    def outputs(self) -> int:
        """The number of outputs that its network must have."""
        raise NotImplementedError

    def check_parameters(self) -> None:
        super().check_parameters()
        if len(self.layers[-1].biases) != self.outputs:
            raise ValueError("its network has the wrong number of outputs for its model")

    def _activation(self, signal: Array) -> Array:
        raise NotImplementedError

    def _network(self, signal: Array) -> Array:
        *hidden_layers, last = self._double_layers
        for weights, biases in hidden_layers:
            signal = self._activation(signal @ weights + biases)
        return np.asarray(signal @ last.weights + last.biases)
