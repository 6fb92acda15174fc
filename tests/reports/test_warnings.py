"""Every output of a result shows its one list of warnings."""

import html
import json
import pickle
import shutil
import subprocess
import sys

import pytest

import gym_matching as gm
from gym_matching.baselines import MaxWeight
from gym_matching.policy.base import add_doubt
from gym_matching.reports.latex import escaped

DOUBT = "it was tuned on 100% of these <arrivals>"
SENTENCE = "It was tuned on 100% of these <arrivals>."


def doubted(name, model):
    policy = gm.make_policy(name, model)
    add_doubt(policy, DOUBT)
    return policy


@pytest.fixture(scope="module")
def results(log):
    mine = {"mine": doubted("greedy", "Rides")}
    return {
        "model": gm.benchmark("N", {"mine": doubted("h-mwt", "N"), "idle": lambda x: 0}, 20_000, baselines=[], jobs=1),
        "market": gm.benchmark("Rides", mine, 1_000, baselines=["lp"], jobs=1),
        "log": gm.benchmark("Rides", mine, solve=True, baselines=["lp"], log=log, draws=2),
        "diagnosis": gm.diagnose("N", doubted("maxweight", "N"), jobs=1),
    }


def squeezed(text):
    return " ".join(text.split())


# Whether each output of a result shows a warning.
OUTPUTS = {
    "text": lambda result, warning: warning in squeezed(str(result)),
    "html": lambda result, warning: html.escape(warning) in result._repr_html_(),
    "json": lambda result, warning: warning in json.loads(json.dumps(result.to_dict()))["warnings"],
    "latex": lambda result, warning: escaped(warning) in result.to_latex(),
    "frame": lambda result, warning: warning in result.to_pandas().attrs["warnings"],
    "csv": lambda result, warning: warning.split(": ", 1)[-1] in result.to_pandas().to_csv(),
}
CASES = [(kind, output) for kind in ("model", "market", "log") for output in OUTPUTS]
CASES += [("diagnosis", output) for output in ("text", "html", "json")]


@pytest.mark.parametrize(("kind", "output"), CASES)
def test_every_output_shows_every_warning(results, kind, output):
    result = results[kind]
    assert (SENTENCE if kind == "diagnosis" else f"mine: {SENTENCE}") in result.warnings
    for warning in result.warnings:
        assert OUTPUTS[output](result, warning)


def test_a_table_has_its_own_doubts_and_each_rows(results):
    assert "Solve plays no part over a log." in results["log"].warnings
    assert any(warning.startswith("idle: Unstable") for warning in results["model"].warnings)
    assert SENTENCE not in results["market"].to_pandas().loc["lp", "warnings"]


def test_a_difference_is_a_pair_with_warnings(results):
    difference = pickle.loads(pickle.dumps(results["market"].difference("mine", "lp")))
    assert tuple(difference) == (difference.mean, difference.half_width)
    assert f"mine: {SENTENCE}" in difference.warnings


def test_costs_over_a_log_have_warnings(results):
    assert SENTENCE in results["log"].cost("mine").warnings
    assert f"mine: {SENTENCE}" in results["log"].difference("lp", "mine").warnings


def test_nothing_is_said_when_nothing_is_wrong():
    table = gm.benchmark("N", steps=30_000, baselines=["h-mwt", "ppo"], jobs=1)
    assert table.warnings == ()
    assert "Warning" not in str(table)


def test_a_frame_has_the_numbers_of_the_table(results):
    frame = results["model"].to_pandas()
    assert frame["cost"].to_dict() == {"mine": results["model"]["mine"].cost, "idle": float("inf")}
    assert frame["gap_to_optimum"].isna().tolist() == [False, True]
    assert results["log"].to_pandas().loc["lp", "cost"] == results["log"].cost("lp").mean


def test_a_frame_without_pandas_names_the_remedy(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        results["model"].to_pandas()


def test_latex_escapes():
    assert escaped(r"a_b & 5% \x") == r"a\_b \& 5\% \textbackslash{}x"
    assert escaped("h-mwt -1.5e-03 ± η̂* δ é 中") == r"h-mwt $-$1.5e-03 $\pm$ $\hat\eta^*$ $\delta$ \'{e} {[U+4E2D]}"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_whatever_the_labels(results, tmp_path):
    labels = ["[1]", "*", "".join(map(chr, range(0x17F))), "".join(map(chr, range(0x391, 0x3CA))), "η̂* − ± c̄₊ 中 🙂"]
    table = gm.benchmark("N", dict.fromkeys(labels, MaxWeight("N")), 1_000, baselines=[], jobs=1)
    tables = "".join(each.to_latex() for each in (table, results["model"], results["market"], results["log"]))
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}" + tables + r"\end{document}"
    (tmp_path / "tables.tex").write_text(document, encoding="ascii")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "tables.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout[-1000:]
