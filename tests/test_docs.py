"""The code in the README, the docs and the examples runs, and their links lead somewhere."""

import ast
import re
import shlex
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

import gym_matching as gm
from tests.helpers.processes import cli, python
from tests.helpers.reference import ROOT, SMALL, reference_cost

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "CONTRIBUTING.md"]
SHORTER = {
    "train": "--steps 8192 --param evaluations=1 --param evaluation_steps=20000 --param trained_range=6",
    "benchmark": "--steps 20000",
    "figure": "--steps 20000",
    "sweep": "--steps 20000 --jobs 1",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]
    return [words[1:] for words in lines if words[:1] == ["gym-matching"]]


def shortened(code):
    """With brief training, and with brief benchmarks where the page gives no length."""
    tree = ast.parse(code)
    for call in ast.walk(tree):
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Attribute):
            continue
        keywords = {keyword.arg for keyword in call.keywords}
        if call.func.attr == "learn":
            call.args[0] = ast.Constant(min(call.args[0].value, 4_096))
        elif call.func.attr == "benchmark" and not keywords & {"steps", "log"}:
            call.keywords.append(ast.keyword("steps", ast.Constant(20_000)))
    return ast.unparse(tree)


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def pages_with(find):
    return pytest.mark.parametrize("page", [page for page in PAGES if find(page)], ids=page_name)


@pytest.mark.slow
@pages_with(lambda page: blocks(page, "python") or commands(page))
def test_the_code_of_a_page_runs(page, tmp_path):
    """Its Python first, since that may write the files which its commands read."""
    code = shortened("\n".join(blocks(page, "python")))
    result = python(code, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    for words in commands(page):
        result = cli(*words, *SHORTER.get(words[0], "").split(), cwd=tmp_path)
        assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_the_generated_pages_are_up_to_date():
    result = subprocess.run([sys.executable, ROOT / "docs/generate.py", "--check"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_documented_model_file(tmp_path):
    (tmp_path / "n.toml").write_text(blocks(ROOT / "docs/reference/file-formats.md", "toml")[0])
    assert gm.load_model(tmp_path / "n.toml") == gm.scenario("N")


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", page.read_text("utf-8"))):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("policy", ["optimal", "h-mwt", "maxweight"])
def test_the_readmes_table_agrees_with_the_reference(policy):
    label = "optimum" if policy == "optimal" else f"`{policy}`"
    cells = re.search(rf"^\| {label} \|(.*)\|$", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE)[1].split("|")
    assert list(map(float, cells)) == pytest.approx([reference_cost(name, policy) for name in SMALL], abs=0.006)


@pytest.mark.slow
def test_the_training_example():
    script = [sys.executable, ROOT / "examples/train_maskable_ppo.py", "--steps", "2048", "--slots", "20000"]
    assert "my PPO (shaped)" in subprocess.run(script, capture_output=True, text=True, check=True).stdout


@pytest.mark.slow
def test_the_notebook_runs(tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "examples/diagnosis.ipynb", as_version=4)
    monkeypatch.setenv("BRIEF", "1")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output for output in outputs) >= 3
    assert any("is unstable" in output.get("text/html", "") for output in outputs)
