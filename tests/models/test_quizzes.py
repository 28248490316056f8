import pandas as pd
import pytest

from pipeline import api


def test_a_quiz_leans_to_the_question_that_learners_meet_first_on_coming_back():
    """Each question has 20 answers, so by use each would open 5 of the 10 returns. A new one opens all 10.

    With two visits' worth of pull, the weights are 20 · (10 + 2) / (5 + 2) and 20 · (0 + 2) / (5 + 2).
    """
    visits = [("other", 0), ("opener", 86_400), ("other", 86_460), ("opener", 86_520)]
    rows = [(learner, item, 1.7e9 + time, learner % 2) for learner in range(10) for item, time in visits]
    log = pd.DataFrame(rows, columns=["learner_id", "item_id", "timestamp", "correct"]).assign(skills="s")
    fitted = api.fit(log, "bkt", settings={"fit.max_iterations": 1})._fitted  # whose quiz has no questions to come
    model, items = fitted.model, fitted.model.vocabulary.questions.frame.item_id

    assert dict(zip(items, model.question_weight, strict=True)) == pytest.approx({"opener": 240 / 7, "other": 40 / 7})
    shares = model.quiz_shares(fitted.parameters).toarray()[:, model.concepts(fitted.parameters).index("s")]
    assert dict(zip(items, shares, strict=True)) == pytest.approx({"opener": 6 / 7, "other": 1 / 7})
