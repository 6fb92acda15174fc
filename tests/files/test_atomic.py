"""A writer that is killed leaves no stray file, or one that the next write removes."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from gym_matching.files import atomic
from gym_matching.files.writing import write_atomically

pytestmark = pytest.mark.skipif(os.name != "posix", reason="It sends POSIX signals.")

# The module is run from its file, as importing the package would take most of the test's time.
WRITER = """
import os, pathlib, runpy, signal, sys
module, target, pause_in, unnamed = sys.argv[1:]
signal.signal(signal.SIGINT, signal.default_int_handler)
replace_file = runpy.run_path(module)["replace_file"]
if unnamed == "False":
    vars(os).pop("O_TMPFILE", None)
def pause(event, arguments):
    if event == pause_in:
        print("paused", flush=True)
        sys.stdin.readline()
sys.addaudithook(pause)
fsync = os.fsync
os.fsync = lambda descriptor: (sys.audit("os.fsync"), fsync(descriptor))
replace_file(pathlib.Path(target), b"new")
"""


@contextmanager
def paused_writer(target, pause_in="os.fsync", unnamed=True):
    """Another process, in the middle of a write. It goes on when its input is closed."""
    command = [sys.executable, "-c", WRITER, atomic.__file__, str(target), pause_in, str(unnamed)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as writer:
        assert writer.stdout.readline() == b"paused\n"
        yield writer


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM", "SIGINT"])
def test_a_killed_write_leaves_only_the_old_file(tmp_path, name):
    try:
        os.close(os.open(tmp_path, os.O_TMPFILE | os.O_WRONLY))
    except (AttributeError, OSError):
        pytest.skip("This file system has no unnamed files.")
    write_atomically(tmp_path / "a", "old")
    with paused_writer(tmp_path / "a") as writer:
        writer.send_signal(getattr(signal, name))
        writer.wait()
    assert contents(tmp_path) == {"a": "old"}


def test_ctrl_c_removes_a_named_temporary_file(tmp_path):
    with paused_writer(tmp_path / "a", unnamed=False) as writer:
        writer.send_signal(signal.SIGINT)
        writer.wait()
    assert contents(tmp_path) == {}


@pytest.mark.parametrize(("pause_in", "unnamed"), [("os.fsync", False), ("os.rename", True)])
def test_the_next_write_removes_the_file_of_a_dead_writer_only(tmp_path, pause_in, unnamed):
    with paused_writer(tmp_path / "alive", pause_in, unnamed):
        with paused_writer(tmp_path / "dead", pause_in, unnamed) as writer:
            writer.kill()
        assert len(contents(tmp_path)) == 2
        write_atomically(tmp_path / "next", "text")
    assert contents(tmp_path) == {"alive": "new", "next": "text"}


@pytest.mark.parametrize("writer", ["", "00000000-999999999-"], ids=["an earlier release", "another machine"])
def test_the_file_of_an_unknown_writer_is_kept_for_a_day(tmp_path, writer):
    recent = f".{writer}{'a' * 32}.partial"
    old = f".{writer}{'b' * 32}.partial"
    for name, hours in {recent: 1, old: 25, ".notes.partial": 25}.items():
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (time.time() - 3600 * hours,) * 2)
    write_atomically(tmp_path / "next", "text")
    assert contents(tmp_path).keys() == {recent, ".notes.partial", "next"}


def test_a_new_file_has_the_usual_permissions(tmp_path):
    (tmp_path / "plain").write_text("text")
    write_atomically(tmp_path / "atomic", "text")
    assert (tmp_path / "atomic").stat().st_mode == (tmp_path / "plain").stat().st_mode
