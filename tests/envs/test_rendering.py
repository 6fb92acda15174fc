"""Rendering as text and as video."""

import contextlib
import io

import gymnasium as gym
import pytest

from tests.helpers.environments import rollout
from tests.helpers.models import complete_model

NN = "BipartiteMatching-NN-v0"


def test_text_rendering():
    env = gym.make(NN, render_mode="ansi")
    env.reset(seed=0, options={"state": [20, 0, 0, 19, 0, 1]})
    env.step(1)
    assert "matched: 1 x d1-s3" in env.render()
    assert "below the threshold −τ* = -14.0" in env.render()


@pytest.mark.parametrize("model", ["NN", complete_model()])
def test_record_video(model, tmp_path):
    env = gym.make("BipartiteMatching-v0", model=model, render_mode="rgb_array", max_episode_steps=5)
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"), disable_logger=True)
    rollout(env, lambda x: 0, 5)
    assert env.recorded_frames[0].shape == (480, 640, 3)
    assert (env.recorded_frames[0] != env.recorded_frames[-1]).any()
    env.close()
    assert next((tmp_path / "videos").glob("*.mp4")).stat().st_size > 1_000


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_a_text_frame_prints_in_any_console(encoding):
    for env in gym.make(NN, render_mode="ansi"), gym.make_vec(NN, 2, render_mode="ansi"):
        env.reset(seed=0)
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)):
            frames = "".join(env.render())
            print(frames)
        assert "the threshold -" in frames
