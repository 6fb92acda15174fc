"""Agents that correct the prices of `bid-price`."""

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.agents import load_agent
from tests.helpers.markets import two_rushes
from tests.helpers.reference import FIXTURES


@pytest.mark.slow
def test_an_untrained_correction_is_bid_price_and_its_run_resumes(tmp_path):
    market = two_rushes()
    settings = {"values": "prices", "evaluations": 1, "evaluation_steps": 8_000}
    result = gm.train(market, "ppo", tmp_path, steps=8_192, learning_rate=0, **settings)
    assert result.estimate.mean == pytest.approx(gm.evaluate(market, "bid-price", 8_000).mean, rel=0.003)
    assert "corrects the prices of bid-price" in str(result)
    assert gm.train(market, out=tmp_path, steps=16_384, resume=True).estimate.mean == result.estimate.mean
    for model, algo in ("NN", "ppo"), (market, "dqn"):
        with pytest.raises(ValueError, match="serves ppo on a market"):
            gm.train(model, algo, tmp_path / "other", values="prices")


def test_an_agent_with_prices_of_format_3():
    agent = load_agent(FIXTURES / "agent_v3_prices.npz", two_rushes())
    assert agent(np.array([[1, 0, 1, 0.4], [0, 1, 1, 0.6]])).tolist() == [0, 2]
    assert gm.evaluate(two_rushes(), agent, 8_000).mean == pytest.approx(-11.264, abs=0.001)
