"""Model files read back as they were saved, and a bad one is explained."""

import json
import unicodedata
import warnings

import gymnasium as gym
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gym_matching as gm
from gym_matching.files import model_file as files
from gym_matching.model import SCENARIOS
from tests.helpers.models import models
from tests.helpers.processes import cli
from tests.helpers.reference import FIXTURES, ROOT

CLINIC = (ROOT / "examples" / "clinic.toml").read_text(encoding="utf-8")
_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["name", "cost", "rate"]), inner),
    max_leaves=6,
)
MODEL = """version = 1
demand = [{{name = "d1", cost = 1, rate = {}}}, {{name = "d2", cost = 3, rate = {}}}]
supply = [{{name = "s1", cost = 3, rate = {}}}, {{name = "s2", cost = 1, rate = {}}}]
edges = [["d1", "s1"], ["d1", "s2"], ["d2", "s2"]]"""


@given(models() | st.sampled_from(SCENARIOS).map(gm.scenario), st.sampled_from([".toml", ".json"]))
def test_a_saved_model_reads_back_bit_for_bit(tmp_path, model, suffix):
    gm.save_model(model, tmp_path / f"m{suffix}")
    copy = gm.load_model(tmp_path / f"m{suffix}")
    assert (copy, copy.name) == (model, model.name)
    assert (copy.joint == model.joint).all()


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_awkward_names_survive(tmp_path, suffix):
    name = 'a "b" \\ é 😀 = [x]'
    model = gm.Model([(name, name)], {name: 1}, {name: 2}, {name: 1}, {name: 1})
    gm.save_model(model, tmp_path / f"m{suffix}")
    assert gm.load_model(tmp_path / f"m{suffix}") == model


@pytest.mark.parametrize("name", ["model-v1.toml", "model-v1.json"])
def test_format_1_still_opens(name):
    assert gym.make("BipartiteMatching-v0", model=FIXTURES / name).unwrapped.model == gm.scenario("N")


def test_the_examples():
    clinic, rides = (gm.load_model(ROOT / "examples" / f"{name}.toml") for name in ("clinic", "rides"))
    assert clinic.rates == pytest.approx([0.5, 0.3, 0.2, 1 / 3, 5 / 12, 1 / 4])
    assert rides.joint.ravel() == pytest.approx([0.4, 0.15, 0.1, 0.35])
    assert gm.load_model(ROOT / "examples" / "n.json") == gm.scenario("N")


def load(tmp_path, text, suffix=".toml", encoding="utf-8"):
    path = tmp_path / f"model{suffix}"
    path.write_bytes(text.encode(encoding))
    return gm.load_model(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        CLINIC.replace("\n", "\r\n"),
        CLINIC.replace("cost", "COST").replace("edges", "Edges").replace("max_matches", '" Max Matches "'),
        CLINIC.replace('["routine"', '[" routine\u00a0"').replace("50%", " 50 % ").replace("5/12", "5 / 12"),
        CLINIC.replace('["pédiatrie"', unicodedata.normalize("NFD", '["pédiatrie"')),
        CLINIC.replace('"1/3"', "4").replace('"5/12"', "5").replace('"1/4"', '"3"').replace('"50%"', "0.5"),
    ],
    ids=["crlf", "case", "spaces", "accents", "counts"],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    assert load(tmp_path, text, encoding=encoding) == gm.load_model(ROOT / "examples" / "clinic.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_matches", "max_matchs", "'max_matchs'.*Did you mean 'max_matches'"),
        ("cost = 4", "cots = 4", "'cots' in demand entry 2. Did you mean 'cost'"),
        ("cost = 4", "cost = 4, Cost = 5", "'cost' is repeated"),
        ("cost = 4", "cost = true", "cost of demand class 'urgent'"),
        ('["urgent", "doctor"]', '["urgent", "Doctor"]', "Did you mean 'doctor'"),
        ('["urgent", "doctor"]', '["urgent", "doctor", 3]', "edges entry 3"),
        ('name = "urgent"', 'name = "routine "', "'routine' is repeated"),
        ('"30%"', "30", "ambiguous"),
        ('"30%"', '"0,3"', "comma"),
        ('"30%"', '"1/0"', "not a number"),
        ('"30%"', "1/3", "in quotes"),
        ('"30%"', "nan", "rate of demand class 'urgent'"),
        (', rate = "30%"', "", "'urgent' has no 'rate'"),
        ("version = 1", "version = 99\nnovelty = 1", "Upgrade"),
        ("version = 1", "", "'version' is missing"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, old, new, message):
    with pytest.raises(gm.ModelError, match=f"model.toml: .*{message}"):
        load(tmp_path, CLINIC.replace(old, new))


def test_unreadable_files(tmp_path, monkeypatch):
    for text, suffix, encoding, message in [
        (CLINIC, ".toml", "cp1252", "Line 13 .*Save the file as UTF-8"),
        (CLINIC, ".yaml", "utf-8", r"end in \.toml or \.json"),
        ('{"version": 1, "version": 1}', ".json", "utf-8", "repeated"),
        ("[" * 100_000, ".json", "utf-8", "Not valid JSON"),
        ("", ".toml", "utf-8", "missing"),
    ]:
        with pytest.raises(gm.ModelError, match=message):
            load(tmp_path, text, suffix, encoding)
    with pytest.raises(gm.ModelError, match="Cannot read"):
        gm.load_model(tmp_path / "absent.toml")
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 100)
    with pytest.raises(gm.ModelError, match="over the limit"):
        load(tmp_path, CLINIC)


@given(st.sampled_from(["version", "name", "max_matches", "demand", "edges", "arrivals", "cost", "rate"]), _JSON)
def test_any_content_gives_a_model_or_a_model_error(tmp_path, key, value):
    document = json.loads((FIXTURES / "model-v1.json").read_text())
    (document["demand"][0] if key in ("cost", "rate") else document)[key] = value
    try:
        outcome = load(tmp_path, json.dumps(document), ".json")
    except gm.ModelError as error:
        outcome = error
    assert isinstance(outcome, gm.Model) or "model.json" in str(outcome)


@pytest.mark.usefixtures("in_tmp_path")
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
    assert [warning in str(each.message) for each in caught] == ([True] if warning else [])
    assert not warning or cli("describe", "m.toml").stderr.startswith("warning: ")


@pytest.mark.usefixtures("in_tmp_path")
def test_repeated_arrival_pairs_add_up(tmp_path):
    document = json.loads(cli("describe", "N", "--json").stdout)["model"]
    for entry in document["demand"] + document["supply"]:
        del entry["rate"]
    document["arrivals"] = [["d1", "s2", 2], ["d2", "s1", 1], ["d1", "s2", "3"], ["d1", "s1", 4]]
    (tmp_path / "m.json").write_text(json.dumps(document))
    assert gm.load_model("m.json").joint.ravel() == pytest.approx([0.4, 0.5, 0.1, 0])
