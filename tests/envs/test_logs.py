"""Environments that replay a log."""

import itertools
import os
import signal
import subprocess
import sys
import warnings
from contextlib import suppress

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO

import gym_matching as gm
from gym_matching.envs.sb3 import LongRunCostCallback
from tests.helpers.environments import episode_length
from tests.helpers.logs import log_for, random_log

RIDES = "BipartiteMatching-Rides-v0"
NN = "BipartiteMatching-NN-v0"
WORKERS = """
import gymnasium as gym, gym_matching as gm, polars as pl
for log in "log.csv", pl.read_csv("log.csv"):
    envs = gym.make_vec("BipartiteMatching-Rides-v0", 2, "async", {"context": "fork"}, log=log)
    print(envs.reset(seed=0)[0].tolist())
    envs.close()
"""


@pytest.mark.parametrize("kind", ["single", "native", "sync"])
def test_an_environments_log_is_what_it_is_scored_on(kind, log):
    env = gym.make(RIDES, log=log) if kind == "single" else gym.make_vec(RIDES, 2, {"sync": kind}.get(kind), log=log)
    replays = [gm.replay("Rides", "greedy", log, seed) for seed in (3, 4, 5)]
    estimate = gm.evaluate(env, "greedy", 1_500, seed=3)
    assert estimate.mean == pytest.approx(np.mean([each.cost for each in replays]))
    assert (estimate.stable, "over the log" in estimate.note) == (None, True)
    assert gm.benchmark(env, seed=3, baselines=["greedy"])["greedy"] == gm.replay(env, "greedy", seed=3) == replays[0]


def test_the_callback_scores_on_the_log(log):
    scores = LongRunCostCallback(every=1_000, steps=1_000)
    agent = MaskablePPO("MlpPolicy", gym.make(RIDES, log=log), n_steps=64, seed=0).learn(64, scores)
    costs = [gm.replay("Rides", agent, log, seed).cost for seed in (0, 1)]
    assert scores.history[-1][1].mean == pytest.approx(np.mean(costs))


@pytest.mark.parametrize(
    "ask",
    [
        lambda env, out: gm.exact_cost(env, "greedy"),
        lambda env, out: gm.diagnose(env, "greedy"),
        lambda env, out: gm.solve(env),
        lambda env, out: gm.bound(env),
        lambda env, out: gm.training_env(env),
        lambda env, out: gm.train(env, "thresholds", out),
        lambda env, out: gm.sweep([env], out / "s.csv"),
    ],
)
def test_what_needs_steady_rates_refuses_a_log(ask, log, tmp_path):
    with pytest.raises(gm.ModelError, match="made with log="):
        ask(gym.make(RIDES, log=log), tmp_path)


@pytest.mark.parametrize("mode", ["single", None, "sync"])
@pytest.mark.parametrize(("limit", "steps"), [(None, 10_050), (10_000, 10_000), (20, 20), (-1, 10_050)])
def test_a_log_lifts_the_default_limit_alone(mode, limit, steps):
    options = {"log": log_for(gm.scenario("Rides"), 0, 10_050)} | ({"max_episode_steps": limit} if limit else {})
    env = gym.make(RIDES, **options) if mode == "single" else gym.make_vec(RIDES, 1, mode, **options)
    assert [gym.spec(each).max_episode_steps for each in (NN, RIDES)] == [10_000] * 2
    assert gym.make(NN).spec.max_episode_steps == 10_000
    assert episode_length(env) == steps
    if mode != "sync":
        assert episode_length((gym.make if mode else gym.make_vec)(env.spec)) == steps


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_workers_read_a_log(tmp_path):
    (tmp_path / "log.csv").write_text("time,side,class\n0,supply,s1\n1,demand,d1\n")
    options = {"cwd": tmp_path, "start_new_session": True, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WORKERS], **options) as child:
        try:
            assert child.communicate(timeout=200)[0].splitlines() == [str([[0.0, 0.0, 1.0, 0.0]] * 2)] * 2
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


def test_every_route_replays_alike_and_a_log_outlasts_the_time_limit(monkeypatch):
    log = random_log(1, 10_500)
    rule = gm.make_policy("longest", "Rides")
    env = gym.make("BipartiteMatching-v0", model="Rides", log=log)
    total = 0
    observation = env.reset(seed=5)[0]
    for step in itertools.count(1):  # noqa: B007
        observation, reward, _, truncated, _ = env.step(rule(observation))
        total -= reward
        if truncated:
            break
    assert (step, gym.make("BipartiteMatching-Rides-v0").spec.max_episode_steps) == (len(log), 10_000)
    monkeypatch.setattr("gym_matching.simulation.markets.events._BLOCK", 999)
    for policy in rule, lambda x: rule(x):
        assert gm.replay("Rides", policy, log, seed=5).total_cost == pytest.approx(total)


def test_a_log_keeps_its_time_of_day():
    log = {"time": ["2024-03-06 18:00", "2024-03-07 06:00"], "side": ["d", "s"], "class": ["A1", "A1"]}
    env = gym.make("BipartiteMatching-Tide-v0", log=log)
    assert [env.reset(seed=0)[0][-1], env.step(0)[0][-1]] == pytest.approx([0.75, 0.25])
    with pytest.raises(ValueError, match="Leave the option phase out"):
        env.reset(options={"phase": 0.5})


@pytest.mark.parametrize(("make", "seed"), [(gym.make, 5), (lambda name, log: gym.make_vec(name, 3, log=log), 3)])
def test_a_seed_that_also_made_the_log_gets_a_warning(make, seed):
    is_demand = np.random.default_rng(5).random(400) < 0.5
    sides = np.where(is_demand, "demand", "supply")
    env = make(RIDES, log={"time": np.arange(400), "side": sides, "class": np.where(is_demand, "d1", "s1")})
    with pytest.warns(match="seed 5 is correlated"):
        env.reset(seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env.reset(seed=6)
