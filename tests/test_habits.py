"""Ordinary habits work, nothing is lost, and nothing hangs."""

import json
import os
import signal
import subprocess
import time
import warnings

import numba
import psutil
import pytest
from numba.experimental import jitclass
from support import COMMAND, FIXTURES, cli, python

import gym_matching as gm
from gym_matching import plots

MODEL = """version = 1
demand = [{{name = "d1", cost = 1, rate = {}}}, {{name = "d2", cost = 3, rate = {}}}]
supply = [{{name = "s1", cost = 3, rate = {}}}, {{name = "s2", cost = 1, rate = {}}}]
edges = [["d1", "s1"], ["d1", "s2"], ["d2", "s2"]]"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("rates", "warning"),
    [
        ((550, 450, 50, 50), "total 1,000"),
        (("550%", "45%", "50%", "50%"), "total 595%"),
        ((550, 450, "50%", "50%"), None),
        ((55, 45, 50, 49), None),
    ],
)
def test_odd_totals_in_a_file(tmp_path, rates, warning):
    (tmp_path / "m.toml").write_text(MODEL.format(*map(repr, rates)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gm.load_model("m.toml")
    assert [warning in str(each.message) for each in caught] == [True] * bool(warning)
    assert not warning or cli("describe", "m.toml").stderr.startswith("warning: ")


def test_repeated_arrival_pairs_add_up(tmp_path):
    document = json.loads(cli("describe", "N", "--json").stdout)["model"]
    for entry in document["demand"] + document["supply"]:
        del entry["rate"]
    document["arrivals"] = [["d1", "s2", 2], ["d2", "s1", 1], ["d1", "s2", "3"], ["d1", "s1", 4]]
    (tmp_path / "m.json").write_text(json.dumps(document))
    assert gm.load_model("m.json").joint.ravel() == pytest.approx([0.4, 0.5, 0.1, 0])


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


def test_version_and_priority_orders():
    assert cli("--version").stdout == f"gym-matching {gm.__version__}\n"
    edges = gm.scenario("N").edges[::-1]
    assert (
        gm.as_policy("Priority:order=2,1,0", "N").order
        == gm.as_policy("priority:order=d2-s2,d1-s2,d1-s1", "N").order
        == edges
    )


@pytest.mark.parametrize("command", ["describe W", "solve N"])
def test_json_format_1_of_describe_and_solve(command):
    def agrees(stored, now):
        if isinstance(stored, dict):
            return all(key in ("states", "truncated_mass") or agrees(value, now[key]) for key, value in stored.items())
        if isinstance(stored, list):
            return len(stored) == len(now) and all(map(agrees, stored, now))
        return now == pytest.approx(stored)

    stored = json.loads((FIXTURES / f"{command.split()[0]}-v1.json").read_text())
    now = json.loads(cli(*command.split(), "--json").stdout)
    assert stored.keys() <= now.keys()
    assert agrees(stored, now)


def test_a_figure_spares_an_unrelated_csv_and_replaces_its_own(tmp_path):
    (tmp_path / "x.csv").write_text("my,own\n")
    figure = plots.threshold("N", [0, 7], 10_000)
    assert [figure.save(tmp_path / "x.png").name for _ in range(2)] == ["x-2.csv"] * 2
    assert (tmp_path / "x.csv").read_text() == "my,own\n"


def test_lines_differ_without_colour():
    lines = plots.policies("N", ["h-mwt", "maxweight", "fcfs", "flow", "longest", "priority"], 1_000).axes[0].lines
    assert len({line.get_marker() for line in lines}) == len(lines) == 6


def test_saving_keeps_a_link_and_permissions(tmp_path):
    gm.save_model(gm.scenario("N"), "real.toml")
    os.chmod("real.toml", 0o600)
    os.symlink("real.toml", "link.toml")
    gm.save_model(gm.scenario("W"), "link.toml")
    assert (tmp_path / "link.toml").is_symlink()
    assert (gm.load_model("real.toml"), os.stat("real.toml").st_mode & 0o777) == (gm.scenario("W"), 0o600)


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


def test_a_sweep_has_default_policies_and_notes_other_releases(monkeypatch):
    assert [row["policy"] for row in gm.sweep("N", "g.csv", steps=1e4, jobs=1).rows] == ["h-mwt", "maxweight"]
    monkeypatch.setattr(gm, "__version__", "9")
    with pytest.warns(match="--redo-old"):
        assert gm.sweep("N", "g.csv", steps=1e4, jobs=1).old == 2
    redone = gm.sweep("N", "g.csv", steps=1e4, jobs=1, redo_old=True)
    assert (redone.skipped, {row["release"] for row in redone.rows}) == (0, {"9"})


def busy(process, seconds):
    """Wait until the command and its workers have computed for this long. Returns them all."""
    while process.poll() is None:
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        if sum(each.cpu_times().user for each in family) > seconds:
            return family
        time.sleep(0.1)
    raise AssertionError("It ended by itself.")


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


def test_workers_end_with_a_killed_sweep():
    line = "sweep --model NN --policy fcfs --seed 0..3 --steps 1e11 --jobs 2 --out g.csv"
    with subprocess.Popen([*COMMAND, *line.split()], stderr=subprocess.DEVNULL) as process:
        family = busy(process, 6)
        process.kill()
    deadline = time.monotonic() + 30
    while (
        alive := [each for each in family if each.is_running() and each.status() != "zombie"]
    ) and time.monotonic() < deadline:
        time.sleep(0.2)
    for each in alive:
        each.kill()
    assert not alive


def test_other_peoples_numba_code_still_compiles():
    gm.evaluate("N", "maxweight", 64)

    @jitclass([("count", numba.int64)])
    class Counter:
        def __init__(self, count):
            self.count = count

    assert Counter(3).count == 3
