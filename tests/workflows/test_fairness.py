import html
import json

import pandas as pd
import pytest

from pipeline import api
from pipeline.cli import summaries
from pipeline.report import fairness
from tests.analytics.test_dif import simulated
from tests.helpers import QUICK_FIT, stored_files, write

EVEN, ODD, TINY = "Evens", "<script>'odd'", "Tinies"


@pytest.fixture(scope="module")
def school(tmp_path_factory):
    """A practice log with one biased question, its roster, and what `api.dif` flags in it."""
    log, groups = simulated(400, 8, 6, bias=2.5)
    groups = groups.map({0: EVEN, 1: ODD}).mask(groups.index < 4, TINY).mask(groups.index == 5, "")
    roster = tmp_path_factory.mktemp("school") / "roster.csv"
    groups.rename("Home language").rename_axis("learner_id").to_csv(roster)
    with pytest.warns(UserWarning):
        flagged = api.dif(log, groups).query("flagged")
    assert "0" in set(flagged.item_id)
    return log, groups, flagged, ["--roster", roster, "--compare-by", "home language"]


def test_evaluate_gives_each_groups_calibration_and_the_questions_that_differ(learntrace, school, tmp_path):
    log, groups, flagged, roster = school
    log[log.learner_id < 250].to_csv(tmp_path / "train.csv", index=False)
    log[log.learner_id >= 200].to_csv(tmp_path / "test.csv", index=False)
    files = ["--train", tmp_path / "train.csv", "--test", tmp_path / "test.csv", "--predictions", tmp_path / "p.csv"]

    out, err = learntrace("evaluate", *files, *roster, "--json", *QUICK_FIT)

    found, rows = json.loads(out)["fairness"], pd.read_csv(tmp_path / "p.csv")
    assert [group["group"] for group in found["groups"]] == [ODD, EVEN]
    for group in found["groups"]:
        own = rows[rows.learner_id.map(groups) == group["group"]]
        assert [group["predicted"], group["right"]] == [round(own.p_correct.mean(), 2), round(own.correct.mean(), 2)]
        gaps = (own.p_correct - own.correct).groupby(own.learner_id).mean()
        expected = [gaps.mean() + sds * gaps.sem() for sds in (-1.984, 1.984)]
        assert group["gap_interval"] == pytest.approx(expected, abs=0.0051)
    ratios = {one["item_id"]: one["odds_ratio"] for one in found["questions"]}
    assert ratios == pytest.approx(flagged.set_index("item_id").odds_ratio.to_dict(), rel=0.005)
    assert TINY not in out and "fewer than 10 learners are left out" in out and "no group are left out" in out
    assert EVEN not in err + (tmp_path / "p.csv").read_text()
    assert "harder for" in summaries.evaluation(json.loads(out))


def test_the_report_shows_groups_in_their_own_section_alone(quickly, school, tmp_path, monkeypatch):
    log, _, flagged, roster = school
    log.to_csv(tmp_path / "log.csv", index=False)
    quickly("run", tmp_path / "log.csv")
    before, out = stored_files(tmp_path / "w"), tmp_path / "r.html"
    monkeypatch.setattr(fairness, "ROWS_A_PART", 1500)

    quickly("report", "--out", out, *roster)

    start, _, rest = out.read_text().partition("<h2>Fairness</h2>")
    section, _, end = rest.partition("</section>")
    assert EVEN not in start + end and TINY not in start + section + end and ODD not in section
    assert ODD in html.unescape(section) and f">{flagged.odds_ratio.iloc[0]:.1f}<" in section
    assert stored_files(tmp_path / "w") == before

    small = write(tmp_path / "small.csv", "learner_id,sex", *(f"{n},{EVEN if n > 2 else TINY}" for n in range(25)))
    quickly("report", "--out", out, "--roster", small, "--compare-by=sex")
    assert "Nothing is compared" in (page := out.read_text()) and EVEN not in page


@pytest.mark.parametrize(
    ("lines", "flags", "message"),
    [
        (None, ["--compare-by=sex"], "Give --roster"),
        (["learner_id,sex", "1,f"], [], "--compare-by COLUMN"),
        (["learner_id,name", "1,A"], ["--compare-by=sex"], "r.csv has no column 'sex' to compare by. It has: name"),
        (["learner_id,sex", "1,f", "1,m"], ["--compare-by=sex"], "r.csv gives learner '1' two values for sex"),
        (["learner_id,sex", ",f"], ["--compare-by=sex"], "r.csv: a row has no learner_id"),
        (["learner_id,sex", "2,f"], ["--compare-by=sex"], "r.csv: no learner with a value for sex"),
    ],
)
def test_a_bad_roster_is_explained(learntrace, tmp_path, lines, flags, message):
    log = write(tmp_path / "log.csv", "learner_id,item_id,correct,order", "1,q,1,1")
    roster = ["--roster", write(tmp_path / "r.csv", *lines)] if lines else []
    assert message in learntrace("evaluate", "--train", log, *roster, *flags, status=2).err
