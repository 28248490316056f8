"""Flags on questions and resources, and prerequisites between concepts. docs/content.md has the rules."""

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from pipeline.config import Flags
from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.fitted import Fitted
from pipeline.models.protocol import Statistics, SumOverBlocks
from pipeline.models.uncertainty import LARGEST_IDENTIFIED_SE
from pipeline.models.vocabulary import concept_name

MIS_KEYED, MEASURES_NOTHING = "mis-keyed", "measures nothing"
COLUMNS = ["course_id", "item_id", "flag", "concept", "prerequisite", "evidence", "value", "reason"]
MAIN_LOADING_SHARE = 0.5
# Answers' worth of pull toward the average, in a learner's strength overall and on one skill.
PSEUDO_ANSWERS = 10
# Questions are compared with their course's median, and only if that shows that the others measure something.
LEAST_TYPICAL_DISCRIMINATION, WEAK_SHARE = 0.1, 0.5
# D has no standard error, so an entry must pass this and also stand out from noise that falls as 1 / √uses.
LEAST_CARRY_OVER, CARRY_OVER_NOISE = 0.1, 1.5


def main_concepts(fitted: Fitted) -> pd.DataFrame:
    """A row for each of the vocabulary's questions and each concept that it mainly measures."""
    described = fitted.model.describe_questions(fitted.parameters)
    rows = described[["concepts", "loadings"]].explode(["concepts", "loadings"]).dropna().astype({"loadings": float})
    is_main = rows.loadings >= MAIN_LOADING_SHARE * rows.loadings.groupby(level=0).transform("max")
    return pd.DataFrame({"question": rows.index[is_main], "concept": rows.concepts[is_main].to_numpy()})


def concept_effects(fitted: Fitted) -> pd.DataFrame:
    """A row for each resource and each concept that it may affect."""
    lists = {"concepts": "concept", "effects": "effect", "effect_ses": "effect_se"}
    rows = _resources(fitted).explode(list(lists)).dropna(subset="concepts").rename(columns=lists)
    rows = rows.astype({"effect": float, "effect_se": float}).rename_axis("resource").reset_index()
    return rows.assign(identified=rows.identified.astype(bool) & (rows.effect_se < LARGEST_IDENTIFIED_SE))


def content_flags(fitted: Fitted, total: SumOverBlocks, settings: Flags) -> pd.DataFrame:
    """One pass over the blocks."""
    questions = fitted.model.vocabulary.questions
    tries = FirstTries(np.zeros(len(questions)), questions.first_skill)
    count, right = total(tries)["sums"][:2]
    sums = total(FirstTries(right / np.maximum(count, 1), questions.first_skill))["sums"]
    parts = [*_question_flags(questions.frame, sums, settings), *_resource_flags(fitted, settings)]
    parts.append(_prerequisites(fitted, settings))
    rows = pd.concat([pd.DataFrame(columns=COLUMNS[:1]), *(part for part in parts if len(part))], ignore_index=True)
    rows = rows.reindex(columns=COLUMNS).astype({"concept": object, "prerequisite": object})
    return rows.assign(
        **{name: rows[name].where(rows[name].notna(), "") for name in ("concept", "prerequisite")},
        model_id=fitted.fit_id,
    )


class FirstTries:
    """Sums over each question's first tries, of the outcome y and of the learner's strength x on other questions.

    x does not come from the model, which cannot give a question a negative slope.
    """

    def __init__(self, rate: Array, skill: Array) -> None:
        self.rate, self.skill = rate, skill

    def __call__(self, block: Block) -> Statistics:
        graded = np.flatnonzero((block.kind == ANSWER) & (block.sign != 0))
        track = np.searchsorted(block.offsets, graded, side="right") - 1
        is_first = ~pd.Index(track * len(self.rate) + block.item[graded]).duplicated()
        track, question, y = track[is_first], block.item[graded[is_first]], block.sign[graded[is_first]] > 0
        surprise, x = y - self.rate[question], np.zeros(len(y))
        for group in (track, pd.factorize(track * (self.skill.max() + 1) + self.skill[question])[0]):
            x += (np.bincount(group, surprise)[group] - surprise) / (np.bincount(group)[group] - 1 + PSEUDO_ANSWERS)
        return {"sums": np.array([np.bincount(question, term, len(self.rate)) for term in (x**0, y, x, x * x, x * y)])}


def _question_flags(questions: pd.DataFrame, sums: Array, settings: Flags) -> list[pd.DataFrame]:
    is_enough = sums[0] >= settings.min_evidence
    n, right, *moments = sums[:, is_enough]
    (x, xx, xy), rate, z = np.array(moments) / n, right / n, ndtri(settings.confidence)
    rows = questions.loc[is_enough, ["course_id", "item_id"]].assign(evidence=n.astype(int))

    # The biserial correlation, which unlike Pearson's does not shrink when a question is very easy or hard.
    is_mixed = (np.minimum(right, n - right) >= 10) & (xx - x * x > 1e-12)
    density = np.exp(-0.5 * ndtri(np.where(is_mixed, rate, np.nan)) ** 2) / np.sqrt(2 * np.pi)
    r = pd.Series((xy - x * rate) / np.sqrt(np.maximum(xx - x * x, 1e-12)) / density, rows.index)
    at_best, typical = r + z * np.sqrt(rate * (1 - rate) / n) / density, r.groupby(rows.course_id).transform("median")
    is_weak = (at_best >= 0) & (at_best < WEAK_SHARE * typical) & (typical > LEAST_TYPICAL_DISCRIMINATION)
    # A wrong key is a grave charge, and a bank holds many harmless questions that could draw it by chance.
    is_reversed = (r + 1.3 * (at_best - r) < 0) & (typical > 0)
    is_weak |= (at_best < 0) & ~is_reversed & (typical > LEAST_TYPICAL_DISCRIMINATION)
    is_easy = betaincinv(right, n - right + 1, 1 - settings.confidence) > settings.too_easy
    is_hard = betaincinv(right + 1, n - right, settings.confidence) < settings.too_hard
    shares = [f"{share:.0%} of first tries are right." for share in rate]
    return [
        rows.assign(flag=MIS_KEYED, value=r, reason="Stronger learners do worse on it. Check its answer key.")[
            is_reversed
        ],
        rows.assign(flag=MEASURES_NOTHING, value=r, reason="Strong and weak learners do about equally well on it.")[
            is_weak
        ],
        rows.assign(flag="too easy", value=rate, reason=shares)[is_easy],
        rows.assign(flag="too hard", value=rate, reason=shares)[is_hard],
    ]


def _resources(fitted: Fitted) -> pd.DataFrame:
    listed = fitted.model.vocabulary.resources.frame[["course_id", "item_id", "uses"]]
    return listed.rename(columns={"uses": "evidence"}).join(fitted.model.describe_resources(fitted.parameters))


def _resource_flags(fitted: Fitted, settings: Flags) -> list[pd.DataFrame]:
    rows = concept_effects(fitted).rename(columns={"effect": "value"})
    rows = rows[rows.evidence >= settings.min_evidence]
    # Each of a resource's concepts is another chance to be wrong.
    margin = ndtri(1 - (1 - settings.confidence) / rows.groupby("resource").value.transform("size")) * rows.effect_se
    harms = rows.identified & (rows.value + margin < 0) & (rows.value < -settings.negligible_effect / 2)
    is_slight = rows.identified & (
        rows.value.abs() + ndtri(settings.confidence) * rows.effect_se < settings.negligible_effect
    )
    is_idle = (is_slight & ~harms).groupby(rows.resource).transform("all").astype(bool)
    # Where no single use of anything shows, the scale is too coarse to call one resource idle.
    is_idle &= rows.course_id.isin(rows.course_id[rows.identified & (rows.value.abs() > settings.negligible_effect)])
    harmful, idle = rows[harms], rows[is_idle].sort_values("value").drop_duplicates("resource", keep="last")
    return [
        harmful.assign(
            flag="harmful", reason=[f"Learners do worse on {concept_name(name)} after it." for name in harmful.concept]
        ),
        idle.assign(flag="no effect", concept="", reason="Learners do neither better nor worse after it."),
    ]


def _prerequisites(fitted: Fitted, settings: Flags) -> pd.DataFrame:
    found = []
    for row in _resources(fitted).dropna(subset="carry_over").itertuples():
        if row.identified and row.evidence >= settings.min_evidence:
            D = np.reshape(row.carry_over, (len(row.concepts), -1))
            least = max(LEAST_CARRY_OVER, ndtri(settings.confidence) * CARRY_OVER_NOISE / np.sqrt(row.evidence))
            for later, earlier in zip(*np.nonzero(np.tril(D, -1) >= least), strict=True):
                concept, needed = row.concepts[later], row.concepts[earlier]
                reason = (
                    f"The better learners know {concept_name(needed)}, the more it does for {concept_name(concept)}."
                )
                found.append(
                    [
                        row.course_id,
                        row.item_id,
                        "prerequisite",
                        concept,
                        needed,
                        row.evidence,
                        D[later, earlier],
                        reason,
                    ]
                )
    return pd.DataFrame(found, columns=COLUMNS)
