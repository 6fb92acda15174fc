"""The commands, and the JSON that they print."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import gym_matching as gm
from gym_matching.cli import app
from tests.helpers.markets import CODOMINO, numbered
from tests.helpers.processes import cli
from tests.helpers.reference import FIXTURES, ROOT, reference_cost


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


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "start"), [(".png", b"\x89PNG"), (".svg", b"<?xml"), (".pdf", b"%PDF")])
def test_figure_writes_a_picture_and_its_numbers(tmp_path, suffix, start):
    cli("figure", "threshold", "--model", "N", "--steps", 100_000, "--out", tmp_path / f"t{suffix}")
    assert (tmp_path / f"t{suffix}").read_bytes().startswith(start)
    costs = {row["tau"]: float(row["cost"]) for row in csv.DictReader((tmp_path / "t.csv").read_text().splitlines())}
    assert costs["0"] == pytest.approx(gm.exact_cost("N", "h-mwt:tau=0").cost, abs=0.01)
    assert costs["7"] == pytest.approx(17.7359, abs=0.01)


@pytest.mark.usefixtures("in_tmp_path")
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


@pytest.mark.slow
def test_the_commands(tmp_path):
    table = json.loads(cli("benchmark", ROOT / "examples/kidneys.toml", "--steps", "5e4", "--json").stdout)
    assert list(table["policies"]) == [
        "bid-price",
        "greedy",
        "longest",
        "lp",
        "fcfs",
        "priority",
        "random",
        "virtual-queue",
        "primal-dual",
    ]
    assert table["policies"]["lp"]["gap_to_bound"] == table["policies"]["lp"]["mean"] - table["bound"]["value"]
    assert "fluid flow" in cli("describe", ROOT / "examples/ride-hailing.toml").stdout
    assert "optimum -33.9251" in cli("solve", "Rides").stdout
    rows = gm.sweep("Flexible", tmp_path / "s.csv", steps=2e4, jobs=1).rows
    assert [(row["policy"], row["bound"]) for row in rows] == [
        ("greedy", pytest.approx(-6.8)),
        ("lp", pytest.approx(-6.8)),
    ]


def test_describe_gives_shadow_prices_and_says_whether_the_flow_is_unique(tmp_path):
    facts = json.loads(cli("describe", "Diamond", "--json").stdout)
    assert np.array(facts["shadow_prices"]) @ [2, 3, 3, 2] == pytest.approx(5)
    assert facts["unique_flow"] is True
    gm.save_model(numbered(*CODOMINO), tmp_path / "m.toml")
    assert "flow is not unique" in cli("describe", tmp_path / "m.toml").stdout


@pytest.mark.slow
def test_from_a_log_to_an_answer_in_two_commands(tmp_path):
    subprocess.run([sys.executable, ROOT / "examples/make_log.py"], cwd=tmp_path, check=True)
    before = (tmp_path / "arrivals.csv").read_bytes()
    fitted = cli("fit", "arrivals.csv", "--out", "m.toml", "--plot", "arrivals.png", cwd=tmp_path)
    assert "far from Poisson" in fitted.stdout
    assert "# Placeholders that you must set" in (tmp_path / "m.toml").read_text()
    assert (tmp_path / "arrivals.csv").read_bytes() == before
    assert gm.load_model(tmp_path / "m.toml").rates == pytest.approx([6, 4, 4, 5], rel=0.1)
    assert "--overwrite" in cli("fit", "arrivals.csv", "--out", "m.toml", cwd=tmp_path).stderr
    table = json.loads(cli("benchmark", "m.toml", "--log", "arrivals.csv", "--json", cwd=tmp_path).stdout)
    assert table["hindsight"] < table["policies"]["greedy"]["cost"] < table["policies"]["random"]["cost"]


@pytest.mark.parametrize(
    "line", ["describe N", "describe Rides", "bound Rides", "solve N", "diagnose N --policy h-mwt"]
)
def test_every_json_document_has_warnings(line):
    result = CliRunner().invoke(app, [*line.split(), "--json"])
    assert json.loads(result.stdout)["warnings"] == []


def test_the_next_step_names_commands(monkeypatch):
    """Only a saved agent counts as the user's own on the command line. A function stands in for one here."""
    table = gm.benchmark("N", {"runs/mine": lambda x: 0}, 20_000, baselines=[], jobs=1)
    monkeypatch.setattr(gm, "benchmark", lambda *args, **options: table)
    printed = " ".join(CliRunner().invoke(app, ["benchmark", "N"]).stdout.split())
    assert 'Next step for "runs/mine", which is unstable: `gym-matching diagnose N --policy' in printed
    assert "gm." not in printed


def test_describe_says_which_number_is_no_bound():
    printed = CliRunner().invoke(app, ["describe", "N"]).stdout
    assert "approximation of the optimal cost. It is not a bound." in printed


@pytest.mark.slow
def test_training_without_a_terminal_reports_each_checkpoint_and_its_true_steps(tmp_path):
    settings = ["--param", "evaluations=2", "--param", "evaluation_steps=2000"]
    result = cli("train", "N", "--algo", "dqn", "--steps", "1020", "--out", tmp_path, *settings)
    assert result.stderr.count("train: checkpoint at step") == 2
    assert "trained for 1,024 steps" in result.stdout
    assert "Training took" not in result.stdout + result.stderr
