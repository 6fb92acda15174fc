"""What all figures share: their markers, and the numbers saved beside them."""

import pytest

from gym_matching import plots


@pytest.mark.usefixtures("in_tmp_path")
def test_a_figure_spares_an_unrelated_csv_and_replaces_its_own(tmp_path):
    (tmp_path / "x.csv").write_text("my,own\n")
    figure = plots.threshold("N", [0, 7], 10_000)
    assert [figure.save(tmp_path / "x.png").name for _ in range(2)] == ["x-2.csv"] * 2
    assert (tmp_path / "x.csv").read_text() == "my,own\n"


@pytest.mark.usefixtures("in_tmp_path")
def test_lines_differ_without_colour():
    lines = plots.policies("N", ["h-mwt", "maxweight", "fcfs", "flow", "longest", "priority"], 1_000).axes[0].lines
    assert len({line.get_marker() for line in lines}) == len(lines) == 6
