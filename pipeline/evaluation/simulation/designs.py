"""Who does what and when: logs that lack only the outcome of each answer."""

import numpy as np
import pandas as pd

TOPICS = np.array(["counting", "fractions", "ratios", "equations", "functions"], dtype=object)
QUESTIONS_A_TOPIC = 20
RESOURCE_FORMS = np.array(["video", "reading"], dtype=object)
TERM_START = pd.Timestamp("2025-01-06", tz="UTC")


def course(learners: int, days: int, rng: np.random.Generator) -> pd.DataFrame:
    """A term of five topics. Learners differ in diligence, pace and speed, and some go back to revise."""
    diligence = np.clip(rng.lognormal(-1.0, 0.5, learners), 0.05, 0.95)
    weekend = np.where(np.arange(days) % 7 >= 5, 0.6, 1.0)
    attends = rng.random((learners, days)) < diligence[:, None] * weekend
    attends[np.arange(learners), rng.integers(min(days, 7), size=learners)] = True
    learner, day = np.nonzero(attends)

    reached = (day + 0.5) / days * len(TOPICS) * rng.uniform(0.85, 1.25, learners)[learner]
    current = np.minimum(reached.astype(int), len(TOPICS) - 1)
    focus = np.where(rng.random(len(day)) < 0.3, rng.integers(len(TOPICS), size=len(day)), current)
    begins = day * 86_400 + np.clip(rng.normal(16, 3, len(day)), 6, 22) * 3_600

    session = np.repeat(np.arange(len(day)), 4 + rng.poisson(7, len(day)))
    n = len(session)
    topic = np.where(rng.random(n) < 0.25, rng.integers(current[session] + 1), focus[session])
    question = topic * QUESTIONS_A_TOPIC + rng.integers(QUESTIONS_A_TOPIC, size=n)
    studies = rng.random(n) < rng.uniform(0.02, 0.1, learners)[learner[session]]
    resource = TOPICS[topic] + "-" + RESOURCE_FORMS[rng.integers(len(RESOURCE_FORMS), size=n)]

    usual_seconds = np.where(studies, 240, rng.uniform(15, 70, len(TOPICS) * QUESTIONS_A_TOPIC)[question])
    slowness = rng.lognormal(0, 0.3, learners)[learner[session]]
    duration = np.minimum(usual_seconds * slowness * rng.lognormal(0, 0.4, n), 1_200).round(1)
    elapsed = pd.Series(duration + rng.uniform(2, 10, n)).groupby(session).cumsum()
    return pd.DataFrame(
        {
            "learner_id": _names("learner", learner[session], learners),
            "course_id": "algebra",
            "timestamp": TERM_START + pd.to_timedelta((begins[session] + elapsed).round(), unit="s"),
            "kind": np.where(studies, "resource", "answer"),
            "item_id": np.where(studies, resource, _names("q", question, len(TOPICS) * QUESTIONS_A_TOPIC)),
            "duration": duration,
            "skills": TOPICS[topic],
        }
    )


def assignments(
    learners: int,
    rng: np.random.Generator,
    *,
    shuffled: bool = True,
    concepts: int = 5,
    questions: int = 100,
    resources: int = 9,
) -> pd.DataFrame:
    """The SPARFA-Trace paper's design: sets of questions with a resource between each two, and no clock.

    Everyone meets every item once: in one order for all, or `shuffled` for each learner.
    """
    steps = questions + resources
    studies = np.zeros(steps, dtype=bool)
    studies[np.arange(1, resources + 1) * questions // (resources + 1) + np.arange(resources)] = True
    item: np.ndarray = np.empty((learners, steps), dtype=int)
    for places, count in [(studies, resources), (~studies, questions)]:
        order = np.tile(np.arange(count), (learners, 1))
        item[:, places] = rng.permuted(order, axis=1) if shuffled else order
    item, studies = item.ravel(), np.tile(studies, learners)
    return pd.DataFrame(
        {
            "learner_id": _names("learner", np.repeat(np.arange(learners), steps), learners),
            "order": np.tile(np.arange(steps), learners),
            "kind": np.where(studies, "resource", "answer"),
            "item_id": np.where(studies, _names("r", item, steps), _names("q", item, steps)),
            "skills": _names("skill", item % concepts, concepts),
        }
    )


def _names(prefix: str, numbers: np.ndarray, count: int) -> np.ndarray:
    return np.array([f"{prefix}{number + 1:0{len(str(count))}}" for number in range(count)], dtype=object)[numbers]
