"""Writing a file loses nothing that was there, and puts no formula in a CSV."""

import os

import pytest

import gym_matching as gm
from gym_matching.files.writing import write_atomically, write_csv
from tests.helpers.models import n_arguments


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    write_atomically(tmp_path / "m.toml", "old")

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        gm.save_model(gm.Model(**n_arguments()), tmp_path / "m.toml")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_text_in_a_csv_is_never_a_formula(tmp_path):
    write_csv(tmp_path / "t.csv", ["a", "b", "c"], [["=1+1", -2.5, "x,y"]])
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == '\'=1+1,-2.5,"x,y"'


@pytest.mark.usefixtures("in_tmp_path")
def test_saving_keeps_a_link_and_permissions(tmp_path):
    gm.save_model(gm.scenario("N"), "real.toml")
    os.chmod("real.toml", 0o600)
    os.symlink("real.toml", "link.toml")
    gm.save_model(gm.scenario("W"), "link.toml")
    assert (tmp_path / "link.toml").is_symlink()
    assert (gm.load_model("real.toml"), os.stat("real.toml").st_mode & 0o777) == (gm.scenario("W"), 0o600)
