"""Videos and GIFs."""

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image, ImageSequence
from stable_baselines3.common.vec_env import VecVideoRecorder
from support.fronts import CUSTOM, Single, integrators, short

import consensus_gym as cg
from consensus_gym.cli import main
from consensus_gym.pictures import frame, gif


def video_frames(folder):
    (path,) = folder.glob("*.mp4")
    about, *frames = imageio_ffmpeg.read_frames(str(path))
    return [np.frombuffer(raw, np.uint8).reshape(*about["size"][::-1], 3) for raw in frames]


def gif_frames(path):
    with Image.open(path) as image:
        return [np.array(still.convert("RGB")) for still in ImageSequence.Iterator(image)]


def distance(picture, other):
    return np.abs(picture.astype(int) - other).mean()


def test_record_video(tmp_path):
    env = gym.make(CUSTOM, scenario=short(), render_mode="rgb_array")
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    first = env.render()
    for _ in range(8):
        env.step(np.ones(6, dtype=np.float32))
    last = env.render()
    env.close()
    frames = video_frames(tmp_path / "videos")
    assert len(frames) == 9
    assert distance(frames[-1], last) < distance(frames[-1], first)
    assert distance(frames[0], first) < 3


def test_sb3s_video_recorder(tmp_path):
    venv = cg.sb3_vec_env(short(), 2, render_mode="rgb_array")
    venv = VecVideoRecorder(venv, str(tmp_path), lambda step: step == 0, video_length=2)
    venv.reset()
    for _ in range(2):
        venv.step(np.zeros((12, 1)))
    venv.close()
    assert [still.shape for still in video_frames(tmp_path)] == [(960, 800, 3)] * 3


@pytest.mark.parametrize("name", ["MassSpringSwitching-v0", "Platoon-v0"])
def test_a_gif_shows_what_the_environment_shows(name, tmp_path):
    scenario, shares = short(name, 6), []
    push = np.linspace(-1, 1, scenario.agents, dtype=np.float32)
    run = cg.save_gif(scenario, lambda _: push, tmp_path / "a.gif", seed=2, progress=shares.append)
    frames, driver = gif_frames(tmp_path / "a.gif"), Single(scenario, render_mode="rgb_array")
    driver.reset(2)
    left, top, right, bottom = frame.NETWORK_BELOW
    assert len(frames) == 7
    for still in frames[1:]:
        info = driver.step(push).info
        network = np.s_[top:bottom, left:right]
        assert np.abs(still[network].astype(int) - driver.picture()[network]).max() < 50
    # Only now do both know the same scales. The header names the policy.
    assert np.abs(frames[-1][50:].astype(int) - driver.picture()[50:]).max() < 80
    assert run.squared_error[-1] == info["squared_error"]
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_a_gif_of_a_long_or_a_diverging_episode(tmp_path, monkeypatch):
    monkeypatch.setattr(gif, "MOST_FRAMES", 5)
    cg.save_gif(integrators(duration=100.0), "static", tmp_path / "long.gif")
    assert len(gif_frames(tmp_path / "long.gif")) == 5
    run = cg.save_gif(integrators(pole=30.0), "open-loop", tmp_path / "short.gif")
    assert run.diverged
    assert len(gif_frames(tmp_path / "short.gif")) == len(run.t) < 5


def test_a_failed_gif_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.gif"
    path.write_bytes(b"old")
    with pytest.raises(cg.UsageError, match="NaN"):
        cg.save_gif(short(), lambda _: np.full(6, np.nan), path)
    with pytest.raises(cg.UsageError, match=r"ends in \.gif"):
        cg.save_gif(short(), "static", tmp_path / "a.mp4")
    with pytest.raises(cg.UsageError, match="Cannot write"):
        cg.save_gif(short(), "static", path / "b.gif")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_the_command(tmp_path, monkeypatch, capsys):
    def status(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["gif", "mine.toml", *arguments])
        return stop.value.code

    monkeypatch.chdir(tmp_path)
    cg.save_scenario(short(steps=3), "mine.toml")
    assert status("--policy", "adaptive", "--control", "shielded", "--episode", "1") == 0
    cg.save_gif("mine.toml", cg.Controller("adaptive", control="shielded"), "same.gif", episode=1)
    assert (tmp_path / "mine-adaptive.gif").read_bytes() == (tmp_path / "same.gif").read_bytes()
    assert status("--beside", "ppo") == 0
    assert gif_frames("mine-static-ppo.gif")[0].shape[1] == 16 + 2 * 320
    (tmp_path / "mine-static-ppo.gif").unlink()
    assert status("--policy", "adaptiv") == 2
    assert "Did you mean 'adaptive'" in capsys.readouterr().err
    assert status("-o", "a.png") == 2
    assert {path.name for path in tmp_path.glob("*.gif")} == {"mine-adaptive.gif", "same.gif"}
