"""What a terminal shows: help, progress and errors, and how Ctrl-C ends a run."""

import os
import pty
import signal
import subprocess
import sys
import time

import pytest
from rich.progress import Progress

from gym_matching.cli.common import progress_bar
from tests.helpers.processes import COMMAND, cli, python


def test_a_terminal_gets_a_progress_bar():
    reader, terminal = pty.openpty()
    command = [*COMMAND, "benchmark", "N", "--policy", "fcfs", "--steps", "100000"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(terminal)
        shown = b""
        try:
            while chunk := os.read(reader, 4096):
                shown += chunk
        except OSError:
            os.close(reader)
        assert b"30.900" in process.stdout.read()
    assert b"100%" in shown


def test_output_survives_an_ascii_terminal():
    assert "lower_bound = 17.699" in cli("describe", "N", env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("describe NNLite", "Did you mean 'NNLight'"),
        ("describe absent.toml", "Cannot read"),
        ("benchmark N --policy maxwieght", "Did you mean 'maxweight'"),
        ("benchmark N --policy no/such/run", "no saved agent"),
        ("benchmark N --steps 3", "steps must be"),
        ("benchmark NN --delta 0.5", "NCond"),
        ("benchmark Blood --policy dqn", "no pretrained dqn agent"),
        ("solve Blood", "lower_bound"),
        ("figure treshold --out x.png", "Did you mean 'threshold'"),
        ("figure regret --out x.bmp", ".png"),
        ("figure regret --out x.png --model W", "takes no --model"),
        ("sweep --model N --out x.csv --param tua=1", "Unknown parameter"),
    ],
)
def test_errors_take_one_line(arguments, message, tmp_path):
    result = cli(*arguments.split(), cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert message in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "ascii"])
def test_output_fits_any_console(encoding):
    options = {"env": os.environ | {"PYTHONIOENCODING": encoding}, "encoding": encoding}
    long_label = "priority:order=" + ",".join(["2", "1", "0"] * 8)
    lines = ["describe Blood", f"benchmark N --steps 1e4 --waits --policy PPO --policy MaxWeight --policy {long_label}"]
    outputs = [cli(*line.split(), **options).stdout for line in lines]
    outputs.append(
        python(
            "import gym_matching as gm; print(gm.relax('W'), gm.evaluate('N', 'fcfs', 1e4), sep='\\n')", **options
        ).stdout
    )
    for text in outputs:
        assert 40 < max(len(line.replace("\u0302", "").replace("\u0304", "")) for line in text.splitlines()) <= 80
        assert "\\u" not in text
    assert long_label in outputs[1]


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep --model N --out grid.xlsx", "writes CSV"),
        ("sweep --model N --param tau=9..3 --out g.csv", "9..3"),
        ("sweep --model N --seed 1.5..3 --out g.csv", "1.5..3"),
        ("describe N --export file/n.toml", "not a folder"),
        ("figure regret --out file/x.png", "not a folder"),
        (f"describe N --export {'x' * 300}.toml", "too long"),
    ],
)
def test_refusals_come_first_and_in_words(line, message, tmp_path):
    (tmp_path / "file").touch()
    result = cli(*line.split())
    assert message in result.stderr
    assert "Errno" not in result.stderr
    assert os.listdir() == ["file"]


@pytest.mark.usefixtures("in_tmp_path")
def test_ctrl_c_ends_a_call_that_never_returns_to_python():
    code = """
import numba, signal
from gym_matching.cli.console import stop_promptly
signal.signal(signal.SIGINT, signal.default_int_handler)
@numba.njit("void(f8)", nogil=True)
def endless(x):
    while x > -1:
        x = x * x % 7 + 1.5
    print(x)
with stop_promptly():
    print(flush=True)
    endless(1.0)
"""
    with subprocess.Popen([COMMAND[0], "-c", code], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130


def test_help_gives_each_summary_whole():
    assert "whether h-MWT's guarantee applies." in " ".join(cli("--help").stdout.split())


def test_the_bar_never_goes_backwards(monkeypatch):
    shown = []
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(Progress, "update", lambda bar, task, completed: shown.append(completed))
    with progress_bar("work") as progress:
        for fraction in 0.5, 0.2, 0.7:
            progress(fraction)
    assert shown == [0.5, 0.5, 0.7]


def test_running_out_of_memory_is_a_message():
    program = (
        "import sys, gym_matching as gm, gym_matching.cli as cli\n"
        "gm.bound = lambda *args, **options: bytearray(2**60)\n"
        "sys.argv[1:] = ['bound', 'N']\n"
        "cli.main()"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.partition(".")[0]) == (1, "error: There is not enough memory")
