import pytest

from tests.helpers import QUICK_FIT, read_table, write


def test_irt_publishes_on_its_anchors_scale_and_bkt_its_rates(learntrace, warehouse, tmp_path):
    one, two = read_table(warehouse, "questions").nlargest(2, "graded_answers").item_id
    anchors = write(tmp_path / "a.csv", "item_id,difficulty,discrimination", f"{one},480,0.01", f"{two},530,0.012")
    at, page = ["--warehouse", warehouse], tmp_path / "report.html"

    learntrace("fit", *at, "--model=irt", f"--set=irt.anchors={anchors}", *QUICK_FIT)
    learntrace("trace", *at)

    curves = read_table(warehouse, "item_curves").query("not anchored").dropna(subset="infit")
    assert curves.difficulty_se.between(5, 500).all() and curves.guessing_se.isna().all() and len(curves) > 20
    assert read_table(warehouse, "learner_state")["mean"].mean() == pytest.approx(500, abs=150)
    learntrace("report", *at, "--out", page)
    assert "the course overall" in page.read_text() and "told apart" not in page.read_text()

    learntrace("fit", *at, "--model=bkt", "--set=bkt.rates.slip=0.1", "--set=bkt.rates.guess=[0,0.2]", *QUICK_FIT)

    rates = read_table(warehouse, "skill_rates")
    assert len(rates) == 5 and set(rates.slip) == {0.1} and rates.guess.max() <= 0.2
    assert read_table(warehouse, "item_curves").empty
    learntrace("report", *at, "--out", page)
