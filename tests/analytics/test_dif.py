import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import chi2, false_discovery_control, hypergeom

from pipeline import api
from pipeline.analytics import dif
from pipeline.errors import InputError
from pipeline.reading import pseudonyms


def simulated(learners, questions, answered, *, gap=0.0, bias=0.0):
    """Odd learners are weaker by `gap`, and by `bias` more on question 0."""
    rng, group = np.random.default_rng(0), np.arange(learners) % 2
    learner = np.repeat(np.arange(learners), answered)
    item = rng.random((learners, questions)).argsort()[:, :answered].ravel()
    known = rng.normal(gap * (0.5 - group))[learner] + np.sin(item) - bias * (item == 0) * group[learner]
    log = pd.DataFrame({"learner_id": learner, "item_id": item, "order": item})
    return log.assign(correct=(rng.random(len(log)) < expit(known)).astype(int)), pd.Series(group)


def test_a_fixed_test_agrees_with_the_hypergeometric_tables_of_each_total_score():
    log, groups = simulated(300, 5, 5, bias=1.5)
    found = api.dif(log, groups)
    log = log.assign(total=log.groupby("learner_id").correct.transform("sum"), group=log.learner_id % 2)
    for item, answers in log[log.total.between(1, 4)].groupby("item_id"):
        sums = np.zeros(4)
        for _, alike in answers.groupby("total"):
            (b, a), (d, c) = np.bincount(2 * alike.group + alike.correct, minlength=4).reshape(2, 2)
            null = hypergeom(len(alike), a + c, a + b)
            sums += [a * d / len(alike), b * c / len(alike), a - null.mean(), null.var()]
        assert found.odds_ratio[item] == pytest.approx(sums[0] / sums[1])
        assert found.p_value[item] == pytest.approx(chi2.sf(max(abs(sums[2]) - 0.5, 0) ** 2 / sums[3], 1))
    assert found.flagged[0] and set(found.group) == {1} and set(found.reference) == {0}


def test_discoveries_are_scipys():
    p_values = pd.Series(np.random.default_rng(0).random(200) ** 4).round(3)
    found = dif._discoveries(pd.concat([p_values, pd.Series([np.nan] * 50)], ignore_index=True))
    assert list(found) == [*(false_discovery_control(p_values) <= 0.05), *[False] * 50]


def test_gmat_has_the_published_figures(real_data):
    marks = pd.read_csv(real_data / "gmat" / "marks.csv").rename_axis("learner_id")
    log = marks.filter(like="Item").reset_index().melt("learner_id", var_name="item_id", value_name="correct")
    found = api.dif(log, marks.group).set_index("item_id").query("p_value < 0.05")
    assert found.odds_ratio.round(3).to_dict() == {"Item1": 2.286, "Item2": 1.451, "Item7": 0.774}
    assert list(chi2.isf(found.p_value, 1).round(2)) == [69.84, 14.36, 6.56]
    assert list(found.flagged) == [True, True, False]


def test_in_practice_a_weaker_group_is_not_taken_for_bias_and_later_tries_do_not_count():
    log, groups = simulated(3000, 25, 8, gap=1, bias=1.2)
    again = log.assign(order=log.order + 100, correct=log.learner_id % 2)
    found = api.dif(pd.concat([again, log], ignore_index=True), groups)
    assert list(found.item_id[found.flagged]) == ["0"]
    assert abs(np.log(found.odds_ratio[1:]).mean()) < 0.15


@pytest.mark.parametrize("shared", [3, 8])
def test_unequal_groups_that_share_few_questions_are_not_taken_for_bias(shared):
    log, groups = simulated(1000, 60, 60, gap=1.6)
    own = (log.item_id >= shared) * (1 + log.learner_id % 2)
    found = api.dif(log.assign(item_id=log.item_id + 100 * own), groups).dropna()
    assert len(found) == shared and not found.flagged.any() and abs(np.log(found.odds_ratio).mean()) < 0.1


def test_groups_by_the_logs_rows_are_warned_of():
    log, _ = simulated(300, 5, 5)
    with pytest.warns(UserWarning, match="indexed by row numbers"):
        api.dif(log, log.learner_id % 2)


def test_a_sure_but_small_difference_is_not_flagged(monkeypatch):
    monkeypatch.setattr(dif, "LEAST_ODDS_RATIO", 20)
    found = api.dif(*simulated(300, 5, 5, bias=1.5))
    assert found.p_value[0] < 1e-4 and not found.flagged.any()


def test_ids_and_groups_may_be_of_any_type_or_pseudonyms(monkeypatch):
    log, groups = simulated(60, 4, 4)
    expected = api.dif(log, groups, reference=1).odds_ratio
    monkeypatch.setenv(pseudonyms.KEY_VARIABLE, key := "a secret of enough letters")
    hidden = log.assign(learner_id=[pseudonyms.pseudonym(key.encode(), str(n)) for n in log.learner_id])
    for one, kind in [(log, str), (hidden, float)]:
        given = groups.set_axis(groups.index.astype(kind)).astype("category")
        assert api.dif(one, given, reference="1", settings={"privacy.pseudonyms": True}).odds_ratio.equals(expected)


def test_what_cannot_be_tested_has_a_row_without_figures():
    log, _ = simulated(100, 4, 4)
    groups = pd.Series(["b"] * 30 + ["c"] * 40 + ["a"] * 22 + ["tiny"] * 5 + [None, " "])
    other = log[log.learner_id < 30].assign(course_id="only b")
    with pytest.warns(UserWarning) as caught:
        found = api.dif(pd.concat([log.assign(course_id="all"), other], ignore_index=True), groups)
    assert "3 of the log's 100" in str(caught[0].message) and "fewer than 10" in str(caught[1].message)
    assert len(found) == 2 * 4 * 3 and set(found.reference) == {"c"}
    assert list(found.p_value.notna()) == list((found.course_id == "all") & (found.group != "tiny"))
    assert found.odds_ratio.isna().equals(found.p_value.isna())


@pytest.mark.parametrize(
    ("groups", "reference", "message"),
    [
        ([0, 1] * 15, None, "must be a Series"),
        (pd.Series({"nobody": 1}), None, "No learner of the log"),
        (pd.Series([0, 1], [7, 7]), None, "'7' in two groups"),
        (pd.Series([0] * 30), None, "nothing to compare"),
        (pd.Series(range(30)), None, "nothing to compare"),
        (pd.Series([0, 1] * 15), "x", "Choose one of: 0, 1"),
    ],
)
def test_bad_groups_are_explained(groups, reference, message):
    with pytest.raises(InputError, match=message):
        api.dif(simulated(30, 2, 2)[0], groups, reference=reference)


def test_a_group_that_mostly_missed_one_question_is_still_compared_on_the_others():
    log, groups = simulated(2_000, 20, 20, bias=1.0)
    found = api.dif(log[(log.item_id < 19) | (log.learner_id % 2 == 0) | (log.learner_id < 6)], groups)
    assert list(found.item_id[found.flagged]) == ["0"] and found.p_value.count() == 19
