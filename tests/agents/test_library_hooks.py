"""The private parts of Stable-Baselines3 and sb3-contrib that PPO and DQN rely on are still there, and still used."""

import inspect

import pytest
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3 import DQN

from gym_matching.agents.dqn.learner import MaskedDQN
from gym_matching.agents.ppo.priced_policy import PricedPolicy
from tests.helpers.training import learner_for


@pytest.mark.parametrize(
    ("ours", "hook", "caller"),
    [
        (MaskedDQN, "_sample_action", DQN.collect_rollouts),
        (MaskedDQN, "_store_transition", DQN.collect_rollouts),
        (PricedPolicy, "_build", MaskableActorCriticPolicy.__init__),
        (PricedPolicy, "_build_mlp_extractor", MaskableActorCriticPolicy._build),
    ],
)
def test_the_library_still_calls_what_we_override(ours, hook, caller):
    assert f"self.{hook}(" in inspect.getsource(caller), f"The library no longer calls {hook}. Adapt {ours.__name__}."
    theirs = getattr(ours.__base__, hook)
    assert list(inspect.signature(getattr(ours, hook)).parameters) == list(inspect.signature(theirs).parameters)


def test_the_library_still_has_what_dqn_reads():
    _, learner = learner_for("dqn")
    for name in ("_last_obs", "_n_updates", "_update_learning_rate"):
        assert hasattr(learner.sb3_model, name), f"Stable-Baselines3 no longer has {name}. Adapt MaskedDQN."
