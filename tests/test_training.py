import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
import torch
from support import COMMAND, FIXTURES, cli, python, random_states, reference_cost
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import gym_matching as gm
from gym_matching.agents import Agent, load_agent
from gym_matching.agents.learner import Learner
from gym_matching.agents.run import Checkpoint
from gym_matching.agents.training import _fresh

QUICK = {"evaluations": 2, "evaluation_steps": 20_000, "environments": 8, "batch_size": 64, "replay_size": 2_000}


def learner_for(algo, **settings):
    setup = _fresh(gm.scenario("NNLight"), algo, QUICK | settings).setup
    return setup, Learner(setup, 0)


def feasible(model, states):
    return (model.matchings <= states[:, None]).all(axis=2)


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 300_000), ("dqn", 100_000)])
def test_brief_training_beats_maxweight(algo, steps, tmp_path):
    result = gm.train("N", algo, tmp_path, steps=steps, evaluations=4, evaluation_steps=200_000)
    cost = gm.exact_cost("N", tmp_path).cost
    assert cost < 0.8 * reference_cost("N", "maxweight")
    assert result.estimate.mean == pytest.approx(cost, abs=0.1)
    checkpoint = Checkpoint.load(tmp_path)
    assert result.agent.record["cost"] == min(score.cost for score in checkpoint.scores)
    assert result.agent.versions["torch"] == torch.__version__
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    logged = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("eval/cost")
    assert [event.step for event in logged] == [score.steps for score in checkpoint.scores]


@pytest.mark.parametrize("warming_up", [True, False])
def test_dqn_explores_feasible_actions_alone_and_all_of_them(warming_up):
    setup, learner = learner_for("dqn")
    dqn, states = learner.algorithm, np.tile(np.float32([1, 1, 0, 1, 1, 0]), (600, 1))
    dqn.num_timesteps, dqn.exploration_rate, dqn._last_obs = (0 if warming_up else 10**6), 1.0 - warming_up, states
    assert set(dqn._sample_action(dqn.learning_starts)[0]) == set(np.flatnonzero(feasible(setup.model, states)[0]))


def tempted(learner, model):
    """Make both networks prize any action that does not fit."""
    for network in (learner.algorithm.q_net, learner.algorithm.q_net_target):

        def score(states, actions, honest=network.score):
            fits = (model.matchings[actions] <= states).all(axis=1)
            return honest(states, actions * fits) + torch.tensor(~fits) * 1e6

        network.score = score
    return learner.algorithm


def test_dqn_greedy_choice_is_masked():
    setup, learner = learner_for("dqn")
    states = random_states(setup.model, 200).astype(np.float32)
    actions, _ = tempted(learner, setup.model).predict(states, deterministic=True)
    assert feasible(setup.model, states)[np.arange(200), actions].all()


def test_dqn_target_maximises_over_feasible_actions_alone():
    setup, learner = learner_for("dqn")
    dqn, states = tempted(learner, setup.model), random_states(setup.model, 30).astype(np.float32)
    with torch.no_grad():
        every = dqn.q_net_target.score(states.repeat(126, axis=0), np.tile(np.arange(126), 30)).reshape(30, 126).numpy()
    assert every.max(axis=1).min() > 1e5
    best = np.where(feasible(setup.model, states), every, -np.inf).max(axis=1)
    assert dqn.next_values(torch.tensor(states)).numpy() == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("mode", ["flat", "edge"])
@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_the_numpy_agent_and_a_restored_learner_equal_the_torch_one(algo, mode, tmp_path):
    setup, learner = learner_for(algo, steps=1_024, action_mode=mode, shaping=algo == "ppo" or mode == "edge")
    learner.learn(tmp_path, lambda: None)
    agent, states = Agent(setup, learner.layers(), {}), random_states(setup.model, 100)
    observations = np.float32(states if mode == "flat" else np.c_[states, np.full(100, 3)])
    masks = agent.actions.masks(observations)
    if algo == "ppo":
        expected, _ = learner.algorithm.predict(setup.features()(observations), deterministic=True, action_masks=masks)
    else:
        expected, _ = learner.algorithm.predict(observations, deterministic=True)
    assert (agent.act(observations, masks) == expected).all()
    restored = Learner(setup, 1_024)
    restored.restore(learner.state())
    np.testing.assert_equal(restored.state(), learner.state())


def test_a_run_repeats_and_is_never_overwritten_unasked(tmp_path):
    first = gm.train("N", "dqn", tmp_path, steps=800, action_mode="edge", **QUICK)
    (tmp_path / "notes.txt").write_text("mine")
    saved = (tmp_path / "checkpoint.npz").read_bytes()
    with pytest.raises(FileExistsError, match="--resume"):
        gm.train("N", "dqn", tmp_path)
    for model, settings, message in [
        ("N", {"resume": True, "algo": "ppo"}, "started with algo='dqn'"),
        ("N", {"resume": True, "seed": 1}, "started with seed=0"),
        ("W", {"resume": True}, "another model"),
        ("N", {"overwrite": True, "gama": 0.9}, "Did you mean 'gamma'"),
    ]:
        with pytest.raises(ValueError, match=message):
            gm.train(model, out=tmp_path, **settings)
    assert gm.train("N", out=tmp_path, resume=True).estimate == first.estimate
    assert Checkpoint.load(tmp_path).steps_done == 800
    assert len(saved) == (tmp_path / "checkpoint.npz").stat().st_size
    again = gm.train("N", "dqn", tmp_path, steps=800, action_mode="edge", overwrite=True, **QUICK)
    np.testing.assert_equal(again.agent.layers, first.agent.layers)
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(("algo", "stop"), [("ppo", signal.SIGKILL), ("dqn", signal.SIGINT)])
def test_resume_after_a_kill(algo, stop, tmp_path):
    arguments = ["train", "N", "--out", str(tmp_path)]
    settings = ["--algo", algo, "--steps", "65536", "--param", "evaluations=4", "--param", "evaluation_steps=20000"]
    with subprocess.Popen(
        [*COMMAND, *arguments, *settings],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not (tmp_path / "curve.png").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(stop)
        assert stop == signal.SIGKILL or "--resume" in process.stderr.read()
    before = Checkpoint.load(tmp_path).scores
    assert 0 < before[-1].steps < 65_536
    assert cli(*arguments, "--resume").returncode == 0
    after = Checkpoint.load(tmp_path).scores
    assert after[: len(before)] == before
    assert [score.steps for score in after] == [16_384, 32_768, 49_152, 65_536]
    assert "shaped reward" in " ".join(cli("benchmark", "N", "--policy", tmp_path, "--steps", 10_000).stdout.split())


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_checkpoint_format_1_still_resumes(algo, tmp_path):
    shutil.copyfile(FIXTURES / f"checkpoint-v1-{algo}.npz", tmp_path / "checkpoint.npz")
    stored = Checkpoint.load(tmp_path)
    gm.train("N", out=tmp_path, resume=True, steps=2 * stored.steps_done)
    assert Checkpoint.load(tmp_path).scores[: len(stored.scores)] == stored.scores
    assert Checkpoint.load(tmp_path).steps_done == 2 * stored.steps_done
    assert load_agent(tmp_path).recipe.algo == algo


def test_without_the_extra_it_says_what_to_install(tmp_path):
    result = python(
        "import sys; sys.modules['torch'] = None; sys.argv[1:] = 'train N --out run'.split()\n"
        "from gym_matching.cli import main; main()",
        cwd=tmp_path,
    )
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "pip install '.[agents]'" in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_online_network_picks_and_the_target_network_values():
    setup, learner = learner_for("dqn")
    dqn, states = learner.algorithm, torch.tensor(random_states(setup.model, 200), dtype=torch.float32)
    with torch.no_grad():
        for parameter in dqn.q_net_target.parameters():
            parameter.mul_(-3)
        online, target = dqn.q_net(states), dqn.q_net_target(states)
    assert dqn.next_values(states) == pytest.approx(target[range(200), online.argmax(axis=1)], abs=1e-4)
    assert (dqn.next_values(states) < target.max(axis=1).values - 1e-3).any()


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_the_last_update_still_learns(algo, tmp_path):
    _, learner = learner_for(algo, steps=1_024)
    learner.learn(tmp_path, lambda: None)
    assert learner.algorithm.policy.optimizer.param_groups[0]["lr"] > 0


def test_overwrite_keeps_the_old_run_until_the_new_one_has_a_checkpoint(tmp_path):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def crash(fraction):
        raise KeyboardInterrupt

    gm.train("N", "ppo", tmp_path, steps=1_024, **QUICK)
    before = files()
    with pytest.raises(KeyboardInterrupt):
        gm.train("W", "ppo", tmp_path, steps=1_024, overwrite=True, progress=crash, **QUICK)
    assert files() == before
    gm.train("W", "ppo", tmp_path, steps=1_024, overwrite=True, **QUICK)
    assert (load_agent(tmp_path).model.name, len(files())) == ("W", len(before))
