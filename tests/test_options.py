"""Options that meet either work together, or are refused by name."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from support import cli, log_for, python, rollout

import gym_matching as gm
from gym_matching.envs import wrappers
from gym_matching.envs.sb3 import LongRunCostCallback
from gym_matching.envs.single import MatchingEnv
from gym_matching.envs.vector import MatchingVectorEnv

NN, RIDES = "BipartiteMatching-NN-v0", "BipartiteMatching-Rides-v0"


@pytest.fixture(scope="module")
def log():
    return log_for(gm.scenario("Rides"), 0, 500, slower=10)


def episode_length(env, **options):
    env.reset(seed=0, options=options)
    wait = np.zeros(env.num_envs, int) if hasattr(env, "num_envs") else 0
    return next(step for step in range(1, 20_000) if np.any(env.step(wait)[3]))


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


def test_a_table_over_a_log_names_what_plays_no_part(log):
    note = gm.benchmark("Rides", steps=1_000, solve=True, log=log, baselines=["greedy"]).note
    assert note == "steps plays no part over a log; solve plays no part over a log"


def test_shaping_over_a_log_leaves_the_reward_as_it_is(log):
    with pytest.warns(match="log does not follow"):
        env = wrappers.WorkloadShaping(gym.make(RIDES, log=log))
    _, rewards, infos = rollout(env, gm.make_policy("greedy", env), len(log))
    assert rewards.tolist() == [info["unshaped_reward"] for info in infos]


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


@pytest.mark.parametrize("mode", [None, "sync"])
@pytest.mark.parametrize("name", ["model", "delta", "log", "action_mode"])
def test_a_fixed_option_is_refused(mode, name, log):
    value = {"model": gm.scenario("Flexible"), "delta": 0.1, "log": log, "action_mode": "edge"}[name]
    with pytest.raises(ValueError, match=f"{name} is fixed"):
        gym.make_vec(RIDES, 2, mode).set_attr(name, value)


def test_other_options_take_effect_or_are_checked():
    envs = gym.make_vec(NN, 2)
    envs.set_attr("max_episode_steps", 7)
    assert episode_length(envs) == 7
    for name in "invalid_action", "max_episode_steps", "render_mode", "autoreset_mode", "state":
        with pytest.raises(ValueError, match=name):
            envs.set_attr(name, "wrong")


def test_sub_environments_that_differ_are_not_passed_over():
    envs = gym.vector.SyncVectorEnv([lambda delta=delta: gym.make(NN, delta=delta) for delta in (0.1, 0.2)])
    with pytest.warns(match="differ in model"):
        gm.relax(envs)


@pytest.mark.parametrize("name", ["NN", "Rides"])
def test_a_users_subclass_serves_either_kind(name):
    class Doubled(MatchingEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, 2 * reward, *rest

    class Many(MatchingVectorEnv):
        pass

    plain = rollout(MatchingEnv(name), lambda x: 0, 20)[1]
    assert rollout(Doubled(name), lambda x: 0, 20)[1].tolist() == (2 * plain).tolist()
    assert rollout(Many(1, name), lambda x: np.zeros(1, int), 20)[1][:, 0].tolist() == plain.tolist()


def test_an_id_serves_wherever_a_name_does(tmp_path):
    assert (
        gm.scenario(f"gym_matching:{NN}", 0.1)
        == gm.scenario("NN", 0.1)
        == gym.make(NN, model=NN, delta=0.1).unwrapped.model
    )
    assert gm.bound(RIDES).value == pytest.approx(-39.5)
    assert "optimum 17.699" in cli("solve", "BipartiteMatching-N-v0").stdout
    assert gm.sweep(NN, tmp_path / "s.csv", policies="h-mwt", deltas=[0.1], steps=1e4, jobs=1).rows[0]["delta"] == 0.1


WORKERS = """
import gymnasium as gym, gym_matching as gm, polars as pl
for log in "log.csv", pl.read_csv("log.csv"):
    envs = gym.make_vec("BipartiteMatching-Rides-v0", 2, "async", {"context": "fork"}, log=log)
    print(envs.reset(seed=0)[0].tolist())
    envs.close()
"""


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


def test_without_the_compiler_the_numbers_are_the_same():
    tasks = [("N", "h-mwt"), ("N", "flow"), ("Rides", "fcfs"), ("Rides", "greedy")]
    code = f"import gym_matching as gm; print(*(gm.evaluate(*task, 640).mean for task in {tasks}))"
    result = python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert result.stderr == ""
    assert list(map(float, result.stdout.split())) == pytest.approx([gm.evaluate(*task, 640).mean for task in tasks])


def test_help_gives_each_summary_whole():
    assert "whether h-MWT's guarantee applies." in " ".join(cli("--help").stdout.split())
