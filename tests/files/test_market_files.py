"""Market files read back as they were saved, in every version of the format."""

import json
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gym_matching as gm
from gym_matching.files.model_file import one_row_per_line
from tests.helpers.markets import mixed, pair, random_day, seeds
from tests.helpers.processes import cli
from tests.helpers.reference import FIXTURES


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_files_round_trip(tmp_path, suffix):
    file = tmp_path / f"m{suffix}"
    gm.save_model(mixed(unit="day"), file)
    assert (gm.load_model(file), gm.load_model(file).unit) == (mixed(), "day")


def test_format_2():
    assert gm.load_model(FIXTURES / "market-v2.toml") == mixed()
    assert gm.load_model(FIXTURES / "market-v2.toml").log_options == {"demand": ["t", "c"], "supply": ["u", "k"]}


@given(seeds, st.sampled_from(["toml", "json"]))
def test_files_hold_them(tmp_path_factory, seed, syntax):
    market = random_day(seed)
    path = tmp_path_factory.mktemp("files") / f"m.{syntax}"
    gm.save_model(market, path)
    assert gm.load_model(path) == market
    assert gm.load_model(path).described() == market.described()


def test_version_3_opens_and_is_written_only_where_needed(tmp_path):
    assert gm.load_model(FIXTURES / "market_v3.toml") == pair({"shape": "fixed"}, {"shape": 3}, reward=2)
    assert pair() != pair(period=7) != pair({"rate": [9, 1, 2]}, period=7) != pair({"shape": 2}, period=7)
    for name, version in ("City", 2), ("Tide", 3):
        gm.save_model(gm.scenario(name), tmp_path / "m.json")
        assert json.loads((tmp_path / "m.json").read_text())["version"] == version
    assert "period of 24 in 24" in cli("describe", "Tide").stdout


def test_a_key_with_a_space_or_a_dot_is_quoted():
    document = {"log": {"where": {"User Type": "a", "zone.id": "b", "plain": "c"}}}
    assert tomllib.loads(one_row_per_line(document, "toml")) == document
