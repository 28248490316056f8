"""A peer: LightGBM on the features that a data team would build, each made from a learner's earlier events alone."""

import lightgbm
import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.models.frames import as_events

FOLDS, LAGS, HALF_LIVES = 5, 4, (2, 8, 40)
PSEUDO_ANSWERS = 5
# As in `skills`: a shorter gap before an answer is mostly its own response time.
SHORTEST_BREAK = 300
SETTINGS = {
    "objective": "binary",
    "learning_rate": 0.05,
    "num_leaves": 31,
    "min_data_in_leaf": 50,
    "feature_fraction": 0.6,
    "cat_smooth": 50,
    "cat_l2": 50,
    "deterministic": True,
    "num_threads": 1,
    "verbose": -1,
}
MOST_TREES, PATIENCE = 1_500, 40


def predictions(train: pd.DataFrame, test: pd.DataFrame) -> pd.Series:
    """The chance of each graded answer of `test`, by its `event_id`. A fifth of `train` decides when to stop."""
    known, unknown = _answers(train), _answers(test)
    fold = pd.factorize(known.learner_id)[0] % FOLDS
    # A question's share right must not hold the answer that it helps to predict.
    for number in range(FOLDS):
        known.loc[fold == number, ["question_ease", "question_uses", "skill_ease"]] = _eases(
            known[fold != number], known[fold == number]
        )
    unknown[["question_ease", "question_uses", "skill_ease"]] = _eases(known, unknown)
    x, y = features(known, known), known.correct
    stopping = lightgbm.train(
        SETTINGS,
        lightgbm.Dataset(x[fold > 0], y[fold > 0]),
        MOST_TREES,
        valid_sets=[lightgbm.Dataset(x[fold == 0], y[fold == 0])],
        callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
    )
    trees = lightgbm.train(SETTINGS, lightgbm.Dataset(x, y), stopping.best_iteration)
    return pd.Series(np.asarray(trees.predict(features(unknown, known))), unknown.event_id)


def features(answers: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    learner = answers.groupby("learner_id")
    found = {name: answers[name] for name in ["question_ease", "question_uses", "skill_ease", "position", "studied"]}
    skills = pd.CategoricalDtype(known.skills.unique())
    found |= {"skill": answers.skills.astype(skills), "skill_before": learner.skills.shift().astype(skills)}
    found["since_study"] = answers.position - answers.last_study
    now = answers.time.where(answers.time - learner.time.shift() > SHORTEST_BREAK, learner.time.shift())
    answers = answers.assign(surplus=answers.correct - answers.question_ease, now=now)
    for scope, keys in {"learner": [], "skill": ["skills"], "question": ["item_id"]}.items():
        history = _history(answers, answers.groupby(["learner_id", *keys]).ngroup())
        found |= {f"{scope}_{name}": values for name, values in history.items()}
    return pd.DataFrame(found)


def _history(answers: pd.DataFrame, group: pd.Series) -> dict[str, pd.Series]:
    """What is known of each answer's earlier ones in its group."""
    earlier = answers.groupby(group)

    def length_before(is_first: pd.Series) -> pd.Series:
        return (is_first.groupby([group, is_first.groupby(group).cumsum()]).cumcount() + 1).groupby(group).shift()

    tries, right = earlier.cumcount(), earlier.correct.cumsum() - answers.correct
    found = {"tries": tries, "right": right, "wrong": tries - right, "share": right / tries}
    found["surplus"] = (earlier.surplus.cumsum() - answers.surplus) / (tries + PSEUDO_ANSWERS)
    found["streak"] = length_before(answers.correct != earlier.correct.shift()) * (2 * earlier.correct.shift() - 1)
    found["run"] = length_before(earlier.position.diff() != 1)
    found["seconds_since_first"] = answers.now - earlier.time.transform("first").where(tries > 0)
    for lag in range(1, LAGS + 1):
        found[f"surplus_{lag}"] = earlier.surplus.shift(lag)
        found[f"correct_{lag}"] = earlier.correct.shift(lag)
        found[f"duration_{lag}"] = earlier.duration.shift(lag)
        found[f"events_since_{lag}"] = answers.position - earlier.position.shift(lag)
        found[f"seconds_since_{lag}"] = answers.now - earlier.time.shift(lag)
    for half_life in HALF_LIVES:
        recent = earlier.surplus.ewm(halflife=half_life).mean().droplevel(0).sort_index()
        found[f"surplus_over_{half_life}"] = recent.groupby(group).shift()
    return found


def _answers(log: pd.DataFrame) -> pd.DataFrame:
    events = as_events(log, Config())
    is_study = events.kind == "resource"
    events = events.assign(
        skills=events.skills.fillna(""),
        correct=events.correct.astype(float),
        studied=is_study.groupby(events.learner_id).cumsum(),
        last_study=events.position.where(is_study).groupby(events.learner_id).ffill(),
    )
    return events.dropna(subset="correct").reset_index(drop=True)


def _eases(known: pd.DataFrame, answers: pd.DataFrame) -> np.ndarray:
    def totals(key: str) -> tuple[pd.Series, pd.Series]:
        groups = known.groupby(key).correct
        return answers[key].map(groups.sum()).fillna(0), answers[key].map(groups.size()).fillna(0)

    right, uses = totals("skills")
    skill = (right + PSEUDO_ANSWERS * known.correct.mean()) / (uses + PSEUDO_ANSWERS)
    right, uses = totals("item_id")
    return np.column_stack([(right + PSEUDO_ANSWERS * skill) / (uses + PSEUDO_ANSWERS), uses / len(known), skill])
