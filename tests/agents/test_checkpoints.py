"""A training run repeats, resumes and is never overwritten unasked."""

import shutil
import signal
import subprocess
import time

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.agents import load_agent
from gym_matching.agents.run import Checkpoint
from tests.helpers.processes import COMMAND, cli
from tests.helpers.reference import FIXTURES
from tests.helpers.training import QUICK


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


@pytest.mark.slow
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
