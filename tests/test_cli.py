import csv
import json
import os
import pty
import subprocess

import pytest
from support import COMMAND, FIXTURES, ROOT, cli, reference_cost

import gym_matching as gm


def test_describe_and_export(tmp_path):
    result = cli("describe", "W", "--export", tmp_path / "w.toml")
    assert "(A1) fails" in result.stdout
    assert "(A3) holds" in result.stdout
    assert gm.load_model(tmp_path / "w.toml") == gm.scenario("W")
    assert "--overwrite" in cli("describe", "N", "--export", tmp_path / "w.toml").stderr
    facts = json.loads(cli("describe", tmp_path / "w.toml", "--json").stdout)
    assert (facts["actions"], facts["a1"]) == (70, False)
    assert [each["delta"] for each in facts["tightest_sets"][:3]] == pytest.approx([0.07, 0.07, 0.14])


def test_benchmark_json():
    result = cli(
        "benchmark", "NN", "--json", "--steps", "2e6", "--seed", 3, "--policy", "h-mwt:tau=13", "--policy", "dqn"
    )
    table = json.loads(result.stdout)
    assert result.stderr == ""
    assert list(table["policies"]) == ["h-mwt", "maxweight", "h-mwt:tau=13", "dqn"]
    assert table["policies"]["h-mwt"]["mean"] == gm.evaluate("NN", "h-mwt", 2_000_000, 3).mean
    assert table["policies"]["h-mwt:tau=13"]["mean"] == pytest.approx(61.3891, abs=0.01)
    assert (table["relaxation"]["eta_hat"], table["optimum"]) == pytest.approx((55.9506, 60.963), abs=1e-3)


def test_a_file_is_solved_and_benchmarked():
    file = ROOT / "examples" / "n.json"
    assert json.loads(cli("solve", file, "--json").stdout)["cost"] == pytest.approx(
        reference_cost("N", "optimal"), abs=1e-3
    )
    rides = cli("benchmark", ROOT / "examples" / "rides.toml", "--solve", "--steps", 100_000)
    assert "vs optimum" in rides.stdout


def test_json_format_1_keeps_its_keys_and_meaning():
    stored = json.loads((FIXTURES / "benchmark-v1.json").read_text())
    table = json.loads(cli("benchmark", "N", "--policy", "h-mwt", "--json").stdout)
    assert stored.keys() <= table.keys()
    assert stored["relaxation"].keys() <= table["relaxation"].keys()
    for key, value in stored["policies"]["h-mwt"].items():
        assert table["policies"]["h-mwt"][key] == pytest.approx(value, abs=0.002)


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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("describe NNLite", "Did you mean 'NNLight'"),
        ("describe absent.toml", "Cannot read"),
        ("benchmark N --policy maxwieght", "Did you mean 'maxweight'"),
        ("benchmark N --policy no/such/run", "no saved agent"),
        ("benchmark N --steps 3", "steps must be"),
        ("benchmark NN --delta 0.5", "NCond"),
        ("benchmark Blood --policy dqn", "No dqn agent ships"),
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


@pytest.mark.parametrize(("suffix", "start"), [(".png", b"\x89PNG"), (".svg", b"<?xml"), (".pdf", b"%PDF")])
def test_figure_writes_a_picture_and_its_numbers(tmp_path, suffix, start):
    cli("figure", "threshold", "--model", "N", "--steps", 100_000, "--out", tmp_path / f"t{suffix}")
    assert (tmp_path / f"t{suffix}").read_bytes().startswith(start)
    costs = {row["tau"]: float(row["cost"]) for row in csv.DictReader((tmp_path / "t.csv").read_text().splitlines())}
    assert costs["0"] == pytest.approx(gm.exact_cost("N", "h-mwt:tau=0").cost, abs=0.01)
    assert costs["7"] == pytest.approx(17.7359, abs=0.01)
