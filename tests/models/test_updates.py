"""What a model learns between fits."""

import numpy as np
import pandas as pd
import pytest

from pipeline import api
from pipeline.config import Config
from pipeline.models.fitting.updates import holds_the_fit
from pipeline.models.frames import as_events
from pipeline.models.vocabulary import count_items
from tests.models import platforms


@pytest.fixture(scope="module")
def term():
    return platforms.weekly(150, harder=1.5)


@pytest.fixture(scope="module")
def model(term):
    return api.fit(term[term.item_id < "w3"])


def takers_of_the_last_quiz(term, last):
    return term[(term.item_id < "w3") | (term.learner_id.str[1:].astype(int) <= last)]


def test_a_hard_new_quiz_is_learnt_and_marks_nobody_down(term, model):
    log = takers_of_the_last_quiz(term, 74)
    before = model.trace(term[term.item_id < "w3"]).learner_state.expected_score
    updated = model.update(log)
    assert (model.trace(log).learner_state.expected_score - before).mean() < -0.04
    assert abs((updated.trace(log).learner_state.expected_score - before).mean()) < 0.01

    later = term.drop(log.index)[["learner_id", "item_id"]]
    held, learnt = (one.trace(term).predictions.merge(later) for one in (model, updated))
    assert abs((learnt.p_correct - learnt.correct).mean()) < (held.p_correct - held.correct).mean() / 5
    assert held.new_item.all() and not learnt.new_item.any()


@pytest.mark.parametrize("length", [20, 100])
def test_a_long_hard_sheet_is_put_down_to_its_questions(length):
    rng = np.random.default_rng(0)
    ability = rng.normal(0, 0.6, (25, 1))
    difficulty = np.append(rng.normal(-0.4, 0.4, 30), rng.normal(1.2, 0.4, length))
    learner, question = np.divmod(np.arange(25 * len(difficulty)), len(difficulty))
    week = np.minimum(question // 10, 3)
    log = pd.DataFrame({"learner_id": learner, "item_id": question, "skills": "sums"}).assign(
        correct=1 * (rng.normal(ability - difficulty) > 0).ravel(),
        timestamp=platforms.MONDAY + 7 * 86_400 * week + 60 * question,
    )
    model = api.fit(log[week < 3])
    before, after = model.trace(log[week < 3]).learner_state, model.update(log).trace(log).learner_state
    assert abs((after.expected_score - before.expected_score).mean()) < 0.06


def test_an_update_that_runs_out_of_passes_says_so(term, model, monkeypatch, caplog):
    model.update(term)
    assert "did not converge" not in caplog.text
    monkeypatch.setattr("pipeline.models.fitting.updates.MOST_PASSES", 2)
    model.update(term)
    assert "The update of new questions did not converge" in caplog.text


def test_an_update_recovers_the_difficulties_of_new_questions():
    rng = np.random.default_rng(0)
    ability, difficulty = rng.normal(0, 0.7, (180, 1)), np.append(rng.normal(0, 0.6, 30), np.linspace(-1, 1.5, 10))
    learner, question = np.divmod(np.arange(180 * 40), 40)
    right = (rng.normal(ability - difficulty) > 0).ravel()
    log = pd.DataFrame({"learner_id": learner, "item_id": question + 10, "correct": 1 * right})
    found = api.fit(log[question < 30].sample(frac=1, random_state=0)).update(log).questions[30:]
    assert found.graded_answers.to_list() == [180] * 10
    assert (np.abs(found.difficulty - difficulty[30:]) < 3 * found.difficulty_se).all()
    assert found.difficulty_se.between(0.08, 0.2).all()


@pytest.mark.parametrize("seed", range(6))
def test_an_update_changes_nothing_for_a_learner_who_met_none_of_its_questions(seed):
    rng, log = np.random.default_rng(seed), platforms.weekly(40, 3, seed)
    log = log[rng.random(len(log)) < 0.6]
    model = api.fit(log[log.item_id < "w2"], settings={"fit.max_iterations": 5})
    new = log[log.item_id >= "w2"].sample(12, random_state=rng)
    new["skills"] = rng.choice(np.array(["s0", "late", "s1|late", None]), len(new))
    again = log[log.item_id == "w0.1"].head(8).assign(learner_id=list("abcdefgh"))
    log = pd.concat([log[log.item_id < "w2"], new, again], ignore_index=True).assign(course_id="maths")
    log = pd.concat([log.drop(columns="course_id"), log[-5:]], ignore_index=True)

    updated = model.update(log)
    concerned = log.learner_id[log.item_id.isin([*new.item_id, "w0.1"])]
    before, after = (one.trace(log[~log.learner_id.isin(concerned)]) for one in (model, updated))
    assert len(before.learner_state) and len(updated.questions) > len(model.questions)
    for table in ("predictions", "learner_state", "trajectories"):
        pd.testing.assert_frame_equal(getattr(before, table), getattr(after, table), rtol=0, atol=1e-12)
    moved = updated.questions.merge(model.questions, on=["course_id", "item_id"]).query("difficulty_x != difficulty_y")
    assert moved.item_id.to_list() == ["w0.1"]


def test_a_new_skill_takes_the_level_of_its_questions(term, model):
    log = term.assign(skills=term.skills.where(term.item_id < "w3", "proofs"))
    shown = model.update(log).trace(log).learner_state.query("concept == 'proofs'").expected_score.mean()
    own, course = (rows.correct.mean() for rows in (log[log.skills == "proofs"], log[log.skills != "proofs"]))
    assert shown == pytest.approx((6 * own + 3 * course) / 9, abs=0.05)


def test_an_update_is_a_new_model_that_saves_and_needs_no_second_one(term, model, tmp_path):
    questions = model.questions
    model.update(term).save(tmp_path / "updated.npz")
    pd.testing.assert_frame_equal(model.questions, questions)
    loaded = api.load(tmp_path / "updated.npz")
    pd.testing.assert_frame_equal(loaded.trace(term).learner_state, model.update(term).trace(term).learner_state)
    pd.testing.assert_frame_equal(loaded.update(term).questions, loaded.questions)


def test_a_regraded_question_is_learnt_again(term, model):
    log = takers_of_the_last_quiz(term, 39)
    updated = model.update(log)
    regraded = updated.update(log.assign(correct=log.correct.where(log.item_id != "w3.0", 1)))
    before, after = (one.questions.set_index("item_id").difficulty["w3.0"] for one in (updated, regraded))
    assert after < before - 1


def test_part_of_the_log_is_warned_of_and_unlearns_nothing(term, model):
    with pytest.warns(UserWarning, match="whole log so far"):
        updated = model.update(term[:100])
    pd.testing.assert_frame_equal(updated.questions, model.questions)


def test_many_answers_to_one_quiz_do_not_pass_for_the_whole_log(term, model):
    first = term[term.item_id < "w1"]
    newcomers = pd.concat([first.assign(learner_id=first.learner_id + name) for name in "abc"], ignore_index=True)
    assert not holds_the_fit(model._fitted, count_items(as_events(newcomers, Config())))


def test_a_question_that_came_with_and_without_its_tag_leaves_a_learner_able_to_predict(model):
    own = pd.DataFrame({"learner_id": "one", "item_id": "fresh", "skills": ["s0", None], "correct": 1})
    assert model.learner(own).predict(["w0.0", "also fresh", "fresh"]).between(0, 1, "neither").all()


@pytest.mark.parametrize("tags", ["algebra", None])
def test_a_new_course_is_shown_at_its_own_level(term, model, tags):
    known = term[term.item_id < "w3"].assign(course_id=model.questions.course_id[0])
    easy = known[known.item_id < "w2"].assign(course_id="easy", skills=tags)
    easy["correct"] = 1 * (np.random.default_rng(0).random(len(easy)) < 0.9)
    log = pd.concat([known, easy], ignore_index=True)
    assert model.update(log).trace(easy).learner_state.expected_score.mean() == pytest.approx(0.9, abs=0.04)


def test_one_account_that_drills_a_new_quiz_first_does_not_settle_it(term, model):
    log = takers_of_the_last_quiz(term, 24)
    drill = pd.concat([log[log.item_id >= "w3"].drop_duplicates("item_id")] * 400, ignore_index=True)
    drill = drill.assign(learner_id="tester", correct=drill.index // 6 % 2, timestamp=term.timestamp[0] + drill.index)
    previewed = model.update(pd.concat([log[log.item_id < "w3"], drill], ignore_index=True))
    after = previewed.update(pd.concat([log, drill], ignore_index=True))
    np.testing.assert_allclose(after.questions.difficulty, model.update(log).questions.difficulty, atol=0.2)


def test_a_warm_start_on_one_course_leaves_the_others_quizzes_alone():
    drill, weekly = platforms.drill(60, 4).assign(course_id="drill"), platforms.weekly(30).assign(course_id="weekly")
    weekly = weekly.drop(columns="timestamp")
    both = api.fit(pd.concat([drill, weekly], ignore_index=True))
    before, after = (one._fitted.model for one in (both, api.fit(weekly, warm_start=both)))
    assert before.questions_to_come[0] == after.questions_to_come[0] < 1
    is_drill = before.vocabulary.questions.course == 0
    assert before.question_weight[is_drill].all()
    np.testing.assert_array_equal(after.question_weight[is_drill], before.question_weight[is_drill])


def test_rows_name_their_fit_whatever_the_model_is_called(course_log):
    model = api.fit(course_log, "sparfa-m", settings={"fit.max_iterations": 2})
    assert model.trace(course_log).learner_state.model_id.str.fullmatch("sparfa-m-[0-9a-f]{12}").all()


@pytest.mark.parametrize(("staff", "is_erased"), [(1, False), (15, True)])
def test_a_trial_of_other_questions_leaves_a_new_skill_where_its_pupils_put_it(term, model, staff, is_erased):
    log = term.assign(skills=term.skills.where(term.item_id < "w3", "proofs"))
    trial = pd.DataFrame(
        [(f"staff{n}", f"try{j}") for n in range(staff) for j in range(40)], columns=["learner_id", "item_id"]
    )
    trial = trial.assign(skills="proofs", correct=1, timestamp=term.timestamp.max())
    tried = model.update(pd.concat([log[log.item_id < "w3"], trial], ignore_index=True))
    after = tried.update(log if is_erased else pd.concat([log, trial], ignore_index=True))
    ours, plain = (one.trace(log).learner_state.expected_score for one in (after, model.update(log)))
    np.testing.assert_allclose(ours, plain, atol=0.02)


@pytest.mark.parametrize("suffix", ["", " demo"])
def test_a_course_that_only_its_teacher_had_tried_still_follows_its_questions(term, suffix):
    is_last = term.item_id >= "w3"
    log = term.assign(course_id=np.where(is_last, "new", "old"))
    preview = log[is_last].drop_duplicates("item_id").assign(learner_id="teacher", correct=1)
    preview["item_id"] += suffix
    scores = []
    for tried in (preview[:0], preview):
        model = api.fit(pd.concat([log[~is_last], tried])).update(pd.concat([log, tried], ignore_index=True))
        scores.append(model.trace(log[is_last]).learner_state.query("answers > 0").expected_score.mean())
    assert scores[1] == pytest.approx(scores[0], abs=0.1)


@pytest.mark.parametrize(
    ("column", "early"),
    [("skills", "lesson"), ("skills", "unmarked"), ("skills", "preview"), ("course_id", "lesson")],
)
def test_what_the_fit_had_hardly_met_still_follows_its_questions(term, column, early):
    is_last = term.item_id >= "w3"
    log = term.assign(kind="answer", **{column: np.where(is_last, "new", term.get(column, "old"))})
    seen = {
        "lesson": log[is_last].drop_duplicates("learner_id").assign(kind="resource", correct=np.nan),
        "unmarked": log[is_last].assign(correct=np.nan),
        "preview": log[is_last].drop_duplicates("item_id").assign(learner_id="teacher", correct=1),
    }[early]
    scores = []
    for tried in (seen[:0], seen):
        whole = pd.concat([log, tried.query("kind == 'resource' or learner_id == 'teacher'")], ignore_index=True)
        model = api.fit(pd.concat([log[~is_last], tried])).update(whole)
        state = model.trace(log).learner_state
        scores.append(state.query("(course_id == 'new' or concept == 'new') and answers > 0").expected_score.mean())
    assert scores[1] == pytest.approx(scores[0], abs=0.05)


def test_a_new_skill_follows_a_bank_whose_questions_have_few_answers_each(term, model):
    rng, last = np.random.default_rng(0), term[term.item_id >= "w3"]
    drawn = last[last.learner_id.str[1:].astype(int) < 40].assign(skills="bank")
    drawn = drawn.assign(item_id=drawn.item_id + "." + rng.integers(20, size=len(drawn)).astype(str))
    log = pd.concat([term[term.item_id < "w3"], drawn], ignore_index=True)
    held, learnt = (one.trace(log).learner_state.query("concept == 'bank'") for one in (model, model.update(log)))
    share = drawn.correct.mean()
    assert abs(learnt.expected_score.mean() - share) < abs(held.expected_score.mean() - share) / 2
