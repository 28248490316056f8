"""The README's figures, measured again on the real logs."""

import re
from pathlib import Path

import pytest

from benchmarks import accuracy, term

pytestmark = pytest.mark.slow


def stated(name):
    """Each of the README's rows with this name, as numbers."""
    rows = re.findall(rf"^\| {name} \| (.*) \|$", (Path(__file__).parents[1] / "README.md").read_text(), re.MULTILINE)
    return [[float(cell) for cell in row.split(" | ")] for row in rows]


def measured(table, row):
    return [float(re.match(r"[\d.]+", cell)[0]) for cell in table[1][row][1:]]


def test_the_next_visit_is_foretold_as_the_readme_says(real_data):
    table = accuracy.next_visit_table(real_data)
    assert measured(table, 0) == pytest.approx(stated("learntrace")[0], abs=0.0015)
    assert measured(table, 1) == pytest.approx(*stated("a regression on counts of right and wrong"), abs=0.0015)


def test_the_next_answer_is_predicted_as_the_readme_says(real_data):
    traced = (accuracy.fitted(real_data, name).trace(accuracy.read(real_data, name, "test")) for name in accuracy.LOGS)
    aucs = [accuracy.scored(one.predictions)["auc"] for one in traced]
    assert aucs == pytest.approx(stated("learntrace")[1], abs=0.001)


def test_a_term_goes_as_the_readme_says(real_data):
    table = term.term_table(real_data)
    ours, elo, small_class, shrunk, moved = (measured(table, row) for row in range(5))
    assert ours == pytest.approx(stated("learntrace")[2], abs=0.0015)
    assert elo == pytest.approx(*stated("an Elo rating, its questions updated nightly"), abs=0.0015)
    assert all(one <= other + 0.01 for one, other in zip(small_class, shrunk, strict=True))
    assert max(moved) <= 2
