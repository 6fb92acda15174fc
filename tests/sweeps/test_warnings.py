"""No output of a sweep loses a doubt, or pools different models."""

import gym_matching as gm
from tests.helpers.models import n_arguments


def words(text):
    return " ".join(str(text).split())


def test_every_output_has_the_doubts_of_the_cells(tmp_path):
    doubts = gm.evaluate("NN", "h-mwt", 320, jobs=1).warnings
    assert doubts
    for skipped in 0, 2:
        result = gm.sweep("NN", tmp_path / "grid.csv", policies="h-mwt", seeds=[0, 1], steps=320, jobs=1)
        assert result.skipped == skipped
        for output in " ".join(result.warnings), result, result.summary():
            assert all(doubt in words(output) for doubt in doubts)
        assert all(doubt[1:-1] in result.path.read_text(encoding="utf-8") for doubt in doubts)


def test_a_remark_is_no_warning(tmp_path):
    result = gm.sweep("N", tmp_path / "grid.csv", policies="thresholds", steps=200_000, jobs=1)
    assert "pretrained" in result.rows[0]["note"]
    assert result.warnings == ()


def test_models_of_one_name_are_not_pooled(tmp_path):
    models = [gm.Model(**n_arguments(demand_costs={"d1": cost, "d2": 3})) for cost in (1, 9)]
    result = gm.sweep(models, tmp_path / "grid.csv", policies="maxweight", steps=320, jobs=1)
    assert [row["seeds"] for row in result.summary().rows] == [1, 1]
