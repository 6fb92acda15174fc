"""What makes two markets the same. `tests/invariants` changes every field of random ones."""

import pytest

import gym_matching as gm
from tests.helpers.markets import pair


def test_it_matters_which_class_has_the_rush():
    in_demand = pair({"rate": [0, 8]}, {"rate": 4})
    in_supply = pair({"rate": 4}, {"rate": [0, 8]})
    assert in_demand != in_supply
    assert not in_demand.has_fingerprint(in_supply.fingerprint)


@pytest.mark.parametrize(("reward", "other"), [(-1e9, 1 - 1e9), (1e-50, 2e-50), (1e50, 2e50)])
def test_a_fingerprint_tells_apart_what_single_precision_cannot(reward, other):
    assert not pair(reward=reward).has_fingerprint(pair(reward=other).fingerprint)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pair({"rate": [3, 3]}, {"rate": 4}), pair({"rate": 3}, {"rate": [4, 4, 4]})),
        (pair({"patience": 0, "shape": 3}), pair({"patience": 0})),
        (pair(reward=0.1 * 3), pair(reward=0.3)),
        (pair(reward=-0.0), pair(reward=0)),
    ],
    ids=["steady lists", "unused shape", "rounding", "signed zero"],
)
def test_two_ways_to_write_one_market_are_equal(first, second):
    assert first == second
    assert hash(first) == hash(second)
    assert first.has_fingerprint(second.fingerprint)


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_non_breaking_space_in_a_name_survives_saving(tmp_path, suffix):
    market = gm.Market([("zone\xa01",)], classes={"zone\xa01": {"rate": 1}})
    gm.save_model(market, tmp_path / f"m.{suffix}")
    assert gm.load_model(tmp_path / f"m.{suffix}") == market
