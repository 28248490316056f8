"""For each learner: the weakest skills, and a resource and some questions for each. See docs/recommendations.md."""

import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pipeline.analytics import practice, synonyms
from pipeline.analytics.content import concept_effects, main_concepts
from pipeline.analytics.forecasts import Forecast
from pipeline.config import Recommendations
from pipeline.core import arrays
from pipeline.core.events import TRACK
from pipeline.kalman.jit import Array
from pipeline.models.fitted import Fitted
from pipeline.models.protocol import Knowledge
from pipeline.models.vocabulary import OVERALL, concept_name, stable_keys

COLUMNS = [*TRACK, "kind", "rank", "concept", "item_id", "p_correct", "expected_gain", "reason", "time", "model_id"]
LAST_TIME = {1: "right last time", -1: "wrong last time", 0: "met before"}
NOT_TOLD_APART = " It may just be hard for everyone: the log does not tell this skill apart from overall ability."
DAY = 86_400
# A skill counts as weak by what the learner may know at best, so a sure weakness comes before a mere guess.
BENEFIT_OF_DOUBT_SDS = 0.5
# An estimate with a larger sd than this is called rough.
ROUGH_SD = 0.6
# The questions that are predicted for a skill: these many around the difficulty that should suit, and the
# larger number only if none of them is near the target chance.
CANDIDATES, MOST_CANDIDATES = 12, 120
# A question's chance is this close to the target, or it is not recommended. Within half of it, all are equally good.
NEAR = 0.1
# Wider than any ease, so that one sorted array holds every skill's questions.
EASE_SPAN = 100

# The chance that a course whose resources all do nothing has any of them recommended.
FALSE_ALARM = 0.05


class Recommender:
    """Makes the rows of `recommendations`. A `skill` here is a number for one concept of one course."""

    def __init__(
        self,
        fitted: Fitted,
        settings: Recommendations,
        now: float,
        faulty: pd.DataFrame,
        separation: pd.DataFrame | None = None,
        counts: pd.DataFrame | None = None,
    ) -> None:
        """`now` is in seconds, or NaN. The `faulty` questions, by course and item, are never recommended.

        Only a skill that `separation`, the `skill_separation` table, tells apart is called a learner's weakness.
        `counts`, the `item_counts` table, helps to find the tags that name the same questions.
        """
        self.fitted, self.settings, self.now = fitted, settings, now
        vocabulary, questions = fitted.model.vocabulary, fitted.model.vocabulary.questions
        self.concept, self.names = pd.factorize(np.array(fitted.model.concepts(fitted.parameters), dtype=object))
        links = main_concepts(fitted)
        links["skill"] = self._skill(questions.course[links.question], links.pop("concept"))
        tags = synonyms.measured(fitted, counts).drop_duplicates(synonyms.CONCEPT).query("concept != shown_as")
        course = vocabulary.course_index(tags.course_id)
        shown_as = dict(zip(self._skill(course, tags.concept), self._skill(course, tags.shown_as), strict=True))
        links = links.assign(skill=links.skill.map(lambda one: shown_as.get(one, one))).drop_duplicates()
        # From here on, a `key` is a question's place among these.
        self.keys = pd.Index(np.unique(questions.keys).astype(float))
        self.links = links.assign(key=self.keys.get_indexer(questions.keys[links.question].astype(float)))
        self.told_apart = np.empty(0, np.int64)
        if separation is not None:
            apart = separation[separation.told_apart.astype(bool)]
            self.told_apart = self._skill(vocabulary.course_index(apart.course_id), apart.concept)

        # How each question and each skill's typical one look to a newcomer ranks them for everyone.
        courses, by_course = np.arange(len(vocabulary.courses)), np.argsort(questions.course, kind="stable")
        newcomers = Forecast(fitted, now, courses, [None] * len(courses))
        typical = self._knowledge_rows(newcomers.knowledge(), courses)
        self.typical_ease = pd.Series(ndtri(typical.p_correct.to_numpy()), typical.skill)
        ease = np.empty(len(questions))
        ease[by_course] = ndtri(newcomers.chances(questions.course[by_course], by_course))
        ids = questions.frame[["course_id", "item_id"]]
        is_measured = questions.column("graded") > 0
        is_sound = is_measured & ~pd.MultiIndex.from_frame(ids).isin(list(map(tuple, faulty.values)))
        self.with_new_questions = links.skill[~is_measured[links.question]].unique()
        bank = self.links[is_sound[links.question]]
        self.bank = bank.assign(place=bank.skill * EASE_SPAN + ease[bank.question]).sort_values(["place", "key"])

        effects = helpful_resources(fitted)
        skill = self._skill(vocabulary.course_index(effects.course_id), effects.concept)
        effects = effects.assign(skill=[shown_as.get(one, one) for one in skill])
        self.best = effects.sort_values(["effect", "item_id"]).drop_duplicates("skill", keep="last")

    def rows(self, tracks: pd.DataFrame) -> pd.DataFrame:
        """Rows of `recommendations` for these rows of `filter_states`."""
        course = self.fitted.model.vocabulary.course_index(tracks.course_id)
        forecast = Forecast(self.fitted, self.now, course, list(tracks.state))
        met = practice.unpacked(list(tracks.practice))
        met = met.assign(key=self.keys.get_indexer(met.key)).query("key >= 0")
        practised = met[["track", "key", "time"]].merge(self.links[["key", "skill"]], on="key")
        practised = practised.groupby(["track", "skill"], as_index=False, sort=False).time.max()
        weak = self._knowledge_rows(forecast.knowledge_of_practised(), course).merge(practised, on=["track", "skill"])
        at_best = ndtri(weak.expected_score) + BENEFIT_OF_DOUBT_SDS * weak.sd
        weak = weak.take(_best(weak.track, at_best, weak.skill, self.settings.skills)).reset_index(drop=True)
        weak["name"] = np.array(list(map(concept_name, self.names)), dtype=object)[weak.skill % len(self.names)]
        near = self._near(weak, forecast)
        reasons = self._why_weak(weak, self._why_no_question(weak, near))
        parts = {
            "skill": weak.assign(reason=reasons, p_correct=weak.expected_score),
            "resource": self._resources(weak),
            "question": self._questions(weak, near, met, stable_keys(tracks.learner_id)),
        }
        rows = pd.concat(
            [part.assign(kind=kind) for kind, part in parts.items() if len(part)] or [weak.assign(kind="")]
        )
        rows = rows.reset_index(drop=True).assign(
            rank=lambda rows: rows.groupby(["track", "kind"]).cumcount() + 1,
            concept=lambda rows: self.names[rows.skill % len(self.names)],
            time=self.now,
            model_id=self.fitted.fit_id,
            **{name: tracks[name].to_numpy()[rows.track] for name in TRACK},
        )
        return rows.reindex(columns=COLUMNS).astype({"item_id": object, "reason": object})

    def _why_weak(self, weak: pd.DataFrame, remarks: Array) -> list[str]:
        days, is_own = (self.now - weak.time) // DAY, weak.skill.isin(self.told_apart)
        is_doubtful = ~is_own & (self.names[weak.skill % len(self.names)] != OVERALL)
        return [
            f"{'Among the weakest skills' if own else 'Worth practising'}: {name}, "
            + f"with an expected score of {chance:.0%}{_ago(day)}."
            + (" The estimate is rough." if sd > ROUGH_SD else "")
            + (NOT_TOLD_APART if doubtful else "")
            + remark
            for name, chance, sd, day, own, doubtful, remark in zip(
                weak.name, weak.expected_score, weak.sd, days, is_own, is_doubtful, remarks, strict=True
            )
        ]

    def _why_no_question(self, weak: pd.DataFrame, near: pd.DataFrame) -> Array:
        """A sentence for each skill that gets no question. Only a bank that was searched whole is said to have none."""
        target = f"near a {self.settings.target_chance:.0%} chance of success."
        remarks = [
            "",
            f" The bank has no usable question on it {target}",
            f" None of the bank's {MOST_CANDIDATES} likeliest questions on it is {target}",
            " Its newest questions can be recommended only after the next fit.",
        ]
        is_lacking = ~weak.index.isin(near.row) & (self.settings.questions > 0)
        is_waiting = weak.skill.isin(self.with_new_questions)
        is_searched = self._bank_size(weak) <= MOST_CANDIDATES
        return np.array(remarks, dtype=object)[np.select([~is_lacking, is_waiting, is_searched], [0, 3, 1], 2)]

    def _resources(self, weak: pd.DataFrame) -> pd.DataFrame:
        """The best resource for each weak skill. One with none of its own gets the course's best untagged one."""
        is_own, overall = weak.skill.isin(self.best.skill), pd.Series(OVERALL, weak.index)
        taught = np.where(is_own, weak.skill, self._skill(weak.skill.to_numpy() // len(self.names), overall))
        rows = weak[["track", "skill"]].assign(taught=taught, name=weak.name.where(is_own, concept_name(OVERALL)))
        best = self.best.set_index("skill")[["item_id", "effect"]]
        rows = rows[is_own | (OVERALL in self.names)].merge(best, left_on="taught", right_index=True)
        rows = rows.drop_duplicates(["track", "item_id"]).rename(columns={"effect": "expected_gain"})
        return rows.assign(reason="Of the resources whose effect is known, this one does most for " + rows.name + ".")

    def _near(self, weak: pd.DataFrame, forecast: Forecast) -> pd.DataFrame:
        """For each `row` of `weak`, questions whose chance is near the target."""
        first = self._near_among(CANDIDATES, weak, forecast)
        lacking = weak[~weak.index.isin(first.row) & (self._bank_size(weak) > CANDIDATES)]
        return pd.concat([first, self._near_among(MOST_CANDIDATES, lacking, forecast)], ignore_index=True)

    def _near_among(self, count: int, weak: pd.DataFrame, forecast: Forecast) -> pd.DataFrame:
        target = self.settings.target_chance
        lead = ndtri(weak.p_correct.to_numpy()) - self.typical_ease.reindex(weak.skill, fill_value=0).to_numpy()
        start, middle, stop = (
            self._place(weak, ease) for ease in (-EASE_SPAN / 2, ndtri(target) - lead, EASE_SPAN / 2)
        )
        begin = np.maximum(np.minimum(middle - count // 2, stop - count), start)
        window = begin[:, None] + np.arange(count)
        row, column = np.nonzero(window < stop[:, None])
        question, key = (self.bank[name].to_numpy()[window[row, column]] for name in ("question", "key"))
        chance = forecast.chances(weak.track.to_numpy()[row], question)
        rows = pd.DataFrame({"row": weak.index[row], "question": question, "key": key, "p_correct": chance})
        return rows[np.abs(chance - target) <= NEAR]

    def _bank_size(self, weak: pd.DataFrame) -> Array:
        return np.asarray(self._place(weak, EASE_SPAN / 2) - self._place(weak, -EASE_SPAN / 2))

    def _place(self, weak: pd.DataFrame, ease: Array | float) -> Array:
        """Where in the bank each skill's questions reach this ease."""
        return np.asarray(np.searchsorted(self.bank.place.to_numpy(), weak.skill.to_numpy() * EASE_SPAN + ease))

    def _questions(self, weak: pd.DataFrame, near: pd.DataFrame, met: pd.DataFrame, learners: Array) -> pd.DataFrame:
        track, key = weak.track.to_numpy()[near.row], near.key.to_numpy()
        signs = pd.Series(met.sign.to_numpy(), met.track * len(self.keys) + met.key)
        sign = signs.reindex(track * len(self.keys) + key).to_numpy()
        # One that was right last time comes after all the others.
        cost = np.maximum(np.abs(near.p_correct - self.settings.target_chance), NEAR / 2) + NEAR * (sign > 0)
        # A hash of the two ids alone breaks ties, so it is the same in any bucket and on any night.
        tiebreak = pd.util.hash_array(learners[track] ^ self.keys.to_numpy()[key].astype(np.int64))
        rows = near.assign(track=track, sign=sign).take(_best(near.row, cost, tiebreak, self.settings.questions))
        rows = rows.join(weak[["skill", "name"]], on="row").drop_duplicates(["track", "key"])
        reasons = [
            f"Practises {name} with a {chance:.0%} chance of success; {LAST_TIME.get(sign, 'not tried yet')}."
            for name, chance, sign in zip(rows.name, rows.p_correct, rows.sign, strict=True)
        ]
        ids = self.fitted.model.vocabulary.questions.column("item_id")
        return rows.assign(item_id=ids[rows.question], reason=reasons)

    def _skill(self, course: Array, names: pd.Series) -> Array:
        return np.asarray(course.astype(np.int64) * len(self.names) + pd.Index(self.names).get_indexer(names))

    def _knowledge_rows(self, found: Knowledge, course: Array) -> pd.DataFrame:
        skill = course[found.event].astype(np.int64) * len(self.names) + self.concept[found.concept]
        figures = {"sd": found.sd, "p_correct": found.p_correct, "expected_score": found.expected_score}
        return pd.DataFrame({"track": found.event, "skill": skill, **figures})


def _best(group: ArrayLike, score: ArrayLike, tie: ArrayLike, count: int) -> Array:
    """The rows of each group with the lowest scores, in that order. Rounding keeps the last bit from breaking ties."""
    order = arrays.sort_order(np.asarray(group), np.asarray(score).round(9), np.asarray(tie))
    is_start = np.diff(np.asarray(group)[order], prepend=-1) != 0
    return order[arrays.count_within(is_start) < count]


def _ago(days: float) -> str:
    if math.isnan(days):
        return ""
    return ", last practised " + {0: "within a day", 1: "a day ago"}.get(int(days), f"{days:.0f} days ago")


def helpful_resources(fitted: Fitted) -> pd.DataFrame:
    """Rows of `concept_effects` that are above zero, by Bonferroni's correction within each course."""
    rows = concept_effects(fitted).query("identified")
    # One effect that a resource has on all of its tags is one test.
    tests = (~rows.duplicated(["resource", "effect"])).groupby(rows.course_id).transform("sum")
    return rows[rows.effect > ndtri(1 - FALSE_ALARM / tests.astype(float)) * rows.effect_se]
