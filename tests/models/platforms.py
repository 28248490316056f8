"""Invented logs, each with one habit of a real platform. They share no code with any model."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

COLUMNS = ["learner_id", "item_id", "skills", "correct"]
MONDAY = 1_736_150_400


def plain(learners=150, questions=18, seed=0):
    """Everyone answers each question once, in their own order."""
    rng, difficulty = np.random.default_rng(seed), np.linspace(-1.2, 1.2, questions)
    rows = [
        (f"u{learner}", f"q{j:02}", f"s{j % 3}", int(rng.normal(ability) > difficulty[j]))
        for learner, ability in enumerate(rng.normal(0, 0.7, learners))
        for j in rng.permutation(questions)
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def sittings(learners=200, seed=0):
    """Two sittings with repeats. Practice teaches, and the days between cost part of it."""
    rng, rows = np.random.default_rng(seed), []
    for learner in range(learners):
        ability, days = rng.normal(-0.7, 0.5), rng.integers(1, 4)
        for step, j in enumerate(rng.integers(18, size=60)):
            is_back = step >= 30
            right = rng.normal(ability + 0.05 * step - 0.8 * is_back) > 0
            rows.append((f"u{learner}", f"q{j}", f"s{j % 3}", int(right), 1.7e9 + 30 * step + 86_400 * days * is_back))
    return pd.DataFrame(rows, columns=[*COLUMNS, "timestamp"])


def tutor(learners=150, problems=400, seed=0):
    """Problems of four steps, each met by few learners. A step's ease depends on the skill of the step before."""
    rng, skills, rows = np.random.default_rng(seed), 12, []
    steps = rng.integers(skills, size=(problems, 4))
    difficulty = rng.normal(-0.6, 0.5, skills)[steps] + rng.normal(0, 0.2, steps.shape)
    handover = rng.normal(0, 0.5, (skills, skills))
    for learner in range(learners):
        known, tries, before = rng.normal(0, 0.4, skills) + rng.normal(0, 0.4), np.zeros(skills), 0
        for problem in rng.choice(problems, 30, replace=False):
            for step, skill in enumerate(steps[problem]):
                z = known[skill] + 0.2 * np.log1p(tries[skill]) + handover[before, skill] - difficulty[problem, step]
                rows.append((f"u{learner}", f"p{problem}.{step}", f"s{skill}", int(rng.normal(z) > 0)))
                tries[skill], before = tries[skill] + 1, skill
    return pd.DataFrame(rows, columns=COLUMNS)


def drill(learners=300, sets=15, seed=0):
    """A set is asked until three in a row are right. The idea may dawn after any mistake, and some give up trying."""
    rng, rows = np.random.default_rng(seed), []
    difficulty = rng.normal(0, 0.5, sets)
    for learner, ability in enumerate(rng.normal(0, 0.6, learners)):
        knows = rng.normal(ability - difficulty) > 0
        for chosen in rng.integers(sets, size=20):
            streak, has_given_up = 0, False
            for _ in range(12):
                right = rng.random() < (0.05 if has_given_up else 0.92 if knows[chosen] else 0.3)
                rows.append((f"u{learner}", f"set{chosen}", f"s{chosen}", int(right)))
                streak = max(streak, 0) + 1 if right else min(streak, 0) - 1
                knows[chosen] |= not right and not has_given_up and rng.random() < 0.5 * ndtr(ability)
                has_given_up |= streak <= -3 and rng.random() < 0.6
                if streak == 3:
                    break
    return pd.DataFrame(rows, columns=COLUMNS)


def essays(learners=300, questions=12, seed=0):
    """Scores in steps of a tenth, where half marks is right; and each learner's true ability."""
    rng, difficulty = np.random.default_rng(seed), np.linspace(-0.8, 0.8, questions)
    ability = pd.Series(rng.normal(0, 0.7, learners), [f"u{learner}" for learner in range(learners)])
    rows = [
        (learner, f"q{j}", "writing", np.floor(10 * ndtr(rng.normal(level - difficulty[j]))) / 10)
        for learner, level in ability.items()
        for j in rng.permutation(questions)
    ]
    return pd.DataFrame(rows, columns=COLUMNS), ability


def halves(log):
    """Two logs of different learners."""
    is_first = log.learner_id.isin(log.learner_id.unique()[::2])
    return log[is_first], log[~is_first]


def weekly(learners=60, weeks=4, seed=0, harder=0.0):
    """A new quiz of six questions each week, taken over three days. Nobody learns. The last can be `harder`."""
    rng, rows = np.random.default_rng(seed), []
    difficulty = rng.normal(-0.3, 0.5, (weeks, 6)) + harder * (np.arange(weeks) == weeks - 1)[:, None]
    for learner, ability in enumerate(rng.normal(0, 0.7, learners)):
        for (week, j), mu in np.ndenumerate(difficulty):
            time = MONDAY + 86_400 * (7 * week + learner % 3) + 60 * (learner + j)
            rows.append((f"u{learner}", f"w{week}.{j}", f"s{j % 2}", int(rng.normal(ability) > mu), time))
    return pd.DataFrame(rows, columns=[*COLUMNS, "timestamp"]).sort_values("timestamp", ignore_index=True)
