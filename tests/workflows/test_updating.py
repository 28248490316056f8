"""Nights between refits."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pipeline import api
from pipeline.buckets.frames import is_held_out
from tests.helpers import CURRENT, QUICK_FIT, assert_same_tables, read_table, without_suites
from tests.models import platforms

BUCKETS = "--set=fit.block_events=50"


@pytest.fixture
def nights(tmp_path):
    """Three weeks in one file, and then a file for each of the days on which a new quiz is taken."""
    log = platforms.weekly(30, harder=1)
    log.loc[log.item_id >= "w3.4", "skills"] = "late"
    log.loc[len(log)] = ["u0", "w0.0", "s0", 1, platforms.MONDAY + 22 * 86_400]
    night = ((log.timestamp - platforms.MONDAY) // 86_400 - 20).clip(lower=0)
    for number, rows in log.groupby(night):
        rows.to_csv(tmp_path / f"{number}.csv", index=False)
    return [tmp_path / f"{number}.csv" for number in range(4)]


def model_ids(warehouse):
    return read_table(warehouse, "runs").model_id.to_list()


@pytest.mark.parametrize("engine_name", ["local", pytest.param("spark", marks=pytest.mark.slow)], indirect=True)
def test_a_night_learns_its_new_quiz_and_equals_a_full_trace(on_each_engine, nights, tmp_path):
    warehouse = tmp_path / "w"
    with without_suites():
        on_each_engine("run", nights[0], "--warehouse", warehouse, BUCKETS, *QUICK_FIT)
        on_each_engine("run", nights[1], "--warehouse", warehouse, BUCKETS)
    result = json.loads(on_each_engine("run", nights[2], "--warehouse", warehouse, BUCKETS, "--json").out)
    assert result["details"]["update"] == {"questions": 6, "learners": 20}
    with without_suites():
        on_each_engine("trace", "--full", "--warehouse", shutil.copytree(warehouse, tmp_path / "full"))
    assert_same_tables(warehouse, tmp_path / "full", CURRENT)

    fit, first, second = model_ids(warehouse)
    assert len({fit, first, second}) == 3 and set(read_table(warehouse, "learner_state").model_id) == {fit}
    log, last_nights = (
        pd.concat(map(pd.read_csv, nights[:3]), ignore_index=True),
        api.load(warehouse / "models" / f"{first}.npz"),
    )
    foretold = last_nights.trace(log).predictions.sort_values("timestamp").tail(len(pd.read_csv(nights[2])))
    calibration = result["details"]["night"]["calibration"]["value"]
    assert calibration == pytest.approx((foretold.p_correct - foretold.correct).mean(), abs=0.002)
    in_python = last_nights.update(log)
    questions = read_table(warehouse, "questions")
    assert questions.difficulty.to_list() == pytest.approx(in_python.questions.difficulty.to_list())
    assert not questions.new_item.any()


@pytest.mark.parametrize("switch", ["--no-refit", "--set=refit.every_days=null"])
def test_without_refits_the_model_stays_as_it_is(quickly, nights, tmp_path, switch):
    quickly("run", nights[0])
    quickly("run", nights[1], switch)
    assert len(set(model_ids(tmp_path / "w"))) == 1
    assert read_table(tmp_path / "w", "questions").new_item.sum() == 6


def test_a_skill_that_its_teacher_had_tried_is_learnt_for_the_whole_course(quickly, nights, tmp_path):
    preview = pd.read_csv(nights[1]).drop_duplicates("item_id").assign(learner_id="teacher")
    preview.to_csv(tmp_path / "preview.csv", index=False)
    quickly("run", nights[0], tmp_path / "preview.csv", "--warehouse", warehouse := tmp_path / "w", *QUICK_FIT)
    result = json.loads(quickly("run", nights[1], "--warehouse", warehouse, "--json").out)
    assert result["details"]["update"]["learners"] == 31
    quickly("trace", "--full", "--warehouse", shutil.copytree(warehouse, tmp_path / "full"))
    assert_same_tables(warehouse, tmp_path / "full", CURRENT)


def test_an_update_survives_a_vacuum_a_rollback_and_an_erasure(quickly, nights, tmp_path):
    warehouse = tmp_path / "w"
    for night in nights[:3]:
        quickly("run", night)
    fit, first, second = model_ids(warehouse)
    quickly("rollback", "--to=2")
    quickly("vacuum", "--keep-runs=1")
    assert {path.stem for path in (warehouse / "models").iterdir()} == {fit, first}

    # A program that holds the week's fit still gets the warehouse's own figures.
    learner = api.load(warehouse / "models" / f"{fit}.npz").learner(warehouse=warehouse, learner_id="u0")
    published = read_table(warehouse, "learner_state").query("learner_id == 'u0'").expected_score
    assert sorted(learner.state().expected_score) == pytest.approx(sorted(published))

    quickly("run", nights[2])
    assert model_ids(warehouse)[-1] == second
    quickly("erase", "--learner=u0")
    assert {path.stem for path in (warehouse / "models").iterdir()} == {second}
    quickly("check")


def test_a_quiz_is_learnt_again_once_a_trial_of_it_is_erased(quickly, nights, tmp_path):
    quiz = pd.read_csv(nights[1]).drop_duplicates("item_id")
    trials = pd.concat(quiz.assign(learner_id=f"staff{n}", correct=1, skills="typo") for n in range(15))
    trials.to_csv(tmp_path / "trials.csv", index=False)
    quickly("run", nights[0])
    plain = shutil.copytree(tmp_path / "w", tmp_path / "plain")
    quickly("run", tmp_path / "trials.csv")
    quickly("erase", "--learner", *trials.learner_id.unique())
    quickly("run", nights[1])
    ours = read_table(tmp_path / "w", "questions")
    shutil.rmtree(tmp_path / "w")
    plain.rename(tmp_path / "w")
    quickly("run", nights[1])
    theirs = read_table(tmp_path / "w", "questions")
    assert ours.skills.to_list() == theirs.skills.to_list()
    assert ours.difficulty.to_list() == pytest.approx(theirs.difficulty.to_list(), abs=0.1)


def test_a_busy_account_that_is_held_out_cannot_refuse_a_refit(learntrace, tmp_path):
    log = platforms.weekly(60, harder=-0.5)
    names = pa.table({"learner_id": [f"tester{n}" for n in range(99)], "course_id": ["default"] * 99})
    tester = names["learner_id"].filter(is_held_out(names, 0.1))[0].as_py()
    is_new = log.item_id >= "w3"
    drill = pd.concat([log[is_new].drop_duplicates("item_id")] * 300, ignore_index=True)
    drill = drill.assign(
        learner_id=tester,
        correct=np.random.default_rng(0).binomial(1, 0.1, len(drill)),
        timestamp=drill.timestamp + drill.index,
    )
    with without_suites():
        for name, rows in {"first": log[~is_new], "next": pd.concat([log[is_new], drill])}.items():
            rows.to_csv(tmp_path / f"{name}.csv", index=False)
            learntrace(
                "run", tmp_path / f"{name}.csv", "--warehouse", tmp_path / "w", "--refit", "--set=refit.max_drift=9"
            )
    assert len(set(model_ids(tmp_path / "w"))) == 2


def test_a_rollback_to_before_a_refusal_lets_updates_go_on(learntrace, nights, tmp_path):
    warehouse = ["--warehouse", tmp_path / "w", *QUICK_FIT]
    with without_suites():
        learntrace("run", nights[0], *warehouse)
        assert "refused" in learntrace("run", nights[1], *warehouse, "--refit", "--set=refit.max_loss_increase=-9").out
        learntrace("rollback", *warehouse, "--to", 1)
        assert "update" in json.loads(learntrace("run", nights[1], *warehouse, "--json").out)["details"]
