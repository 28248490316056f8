"""For each learner: the weakest skills, and a resource and some questions for each. See docs/recommendations.md."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pipeline.analytics import practice
from pipeline.analytics.content import concept_effects, main_concepts
from pipeline.config import Recommendations
from pipeline.kalman.jit import Array
from pipeline.models.blocks import OTHER, PROBE, TRACK, Block
from pipeline.models.fitted import Fitted
from pipeline.models.protocol import Trace
from pipeline.models.vocabulary import concept_name

DAY = 86_400
# A skill counts as weak by what the learner may know at best, so a sure weakness comes before a mere guess.
BENEFIT_OF_DOUBT_SDS = 0.5
ROUGH_SD = 0.6
# The questions that are predicted for each skill: these many around the difficulty that should suit.
CANDIDATES = 12
# A question that was right last time must be this much nearer the target chance to be asked again.
REPEAT_PENALTY = 0.1
# Wider than any ease, so that one sorted array holds every skill's questions.
EASE_SPAN = 100


class Recommender:
    """A `skill` here numbers a concept within its course."""

    def __init__(self, fitted: Fitted, settings: Recommendations, now: float, faulty: pd.DataFrame) -> None:
        """`now` is in seconds, or NaN. The `faulty` questions, by course and item, are never recommended."""
        self.fitted, self.settings, self.now = fitted, settings, now
        vocabulary, questions = fitted.model.vocabulary, fitted.model.vocabulary.questions
        self.concept, self.names = pd.factorize(np.array(fitted.model.concepts(fitted.parameters), dtype=object))
        links = main_concepts(fitted)
        links["skill"] = self._skill(questions.course[links.question], links.pop("concept"))
        self.links = links.assign(key=questions.keys[links.question].astype(float))

        # How each question and each skill's typical one look to a newcomer ranks them for everyone.
        courses, by_course = np.arange(len(vocabulary.courses)), np.argsort(questions.course, kind="stable")
        nobody = [None] * len(courses)
        typical = self._standing(courses, nobody)
        self.typical_ease = pd.Series(ndtri(typical.p_correct.to_numpy()), typical.skill)
        ease = np.empty(len(questions))
        ease[by_course] = ndtri(self._chances(courses, nobody, questions.course[by_course], by_course))
        ids = questions.frame[["course_id", "item_id"]]
        is_sound = (questions.column("graded") > 0) & ~pd.MultiIndex.from_frame(ids).isin(
            list(map(tuple, faulty.values))
        )
        bank = self.links[is_sound[links.question]]
        self.bank = bank.assign(place=bank.skill * EASE_SPAN + ease[bank.question]).sort_values(["place", "key"])

        effects = concept_effects(fitted).query("identified and effect > 1.645 * effect_se")
        effects = effects.assign(skill=self._skill(vocabulary.course_index(effects.course_id), effects.concept))
        self.best = effects.sort_values(["effect", "item_id"]).drop_duplicates("skill", keep="last")

    def rows(self, tracks: pd.DataFrame) -> pd.DataFrame:
        """Rows of `recommendations` for these rows of `filter_states`."""
        course, states = self.fitted.model.vocabulary.course_index(tracks.course_id), list(tracks.state)
        met = practice.unpacked(list(tracks.practice))
        practised = met.merge(self.links, on="key").groupby(["track", "skill"], as_index=False).time.max()
        weak = self._standing(course, states).merge(practised, on=["track", "skill"])
        weak = _first(weak, ndtri(weak.p_correct) + BENEFIT_OF_DOUBT_SDS * weak.sd, ["track"], self.settings.skills)
        weak["name"] = np.array(list(map(concept_name, self.names)), dtype=object)[weak.skill % len(self.names)]
        parts = {
            "skill": weak.assign(reason=self._why_weak(weak)),
            "resource": self._resources(weak),
            "question": self._questions(weak, met, course, states),
        }
        rows = pd.concat(
            [part.assign(kind=kind) for kind, part in parts.items() if len(part)] or [weak.assign(kind="")]
        )
        rows = rows.reset_index(drop=True).assign(
            rank=lambda rows: rows.groupby(["track", "kind"]).cumcount() + 1,
            concept=lambda rows: self.names[rows.skill % len(self.names)],
            time=self.now,
            model_id=self.fitted.id,
            **{name: tracks[name].to_numpy()[rows.track] for name in TRACK},
        )
        columns = [
            *TRACK,
            "kind",
            "rank",
            "concept",
            "item_id",
            "p_correct",
            "expected_gain",
            "reason",
            "time",
            "model_id",
        ]
        return rows.reindex(columns=columns).astype({"item_id": object, "reason": object})

    def _why_weak(self, weak: pd.DataFrame) -> pd.Series:
        days = (self.now - weak.time) // DAY
        ago = {
            day: {0: "within a day", 1: "a day ago"}.get(day, f"{day:.0f} days ago") for day in days.dropna().unique()
        }
        when = days.map({day: f", last practised {words}" for day, words in ago.items()}).astype(object)
        doubt = np.where(weak.sd > ROUGH_SD, " The estimate is rough.", "").astype(object)
        chance = _percent(weak.p_correct) + " chance on a typical question"
        return (
            "Among the weakest skills: " + weak.name + ", with a " + chance + when.where(when.notna(), "") + "." + doubt
        )

    def _resources(self, weak: pd.DataFrame) -> pd.DataFrame:
        rows = weak[["track", "skill", "name"]].merge(self.best[["skill", "item_id", "effect"]], on="skill")
        rows = rows.drop_duplicates(["track", "item_id"]).rename(columns={"effect": "expected_gain"})
        return rows.assign(reason="Of the resources whose effect is known, this one does most for " + rows.name + ".")

    def _questions(self, weak: pd.DataFrame, met: pd.DataFrame, course: Array, states: list[Array]) -> pd.DataFrame:
        skill, places, target = weak.skill.to_numpy(), self.bank.place.to_numpy(), self.settings.target_chance
        lead = ndtri(weak.p_correct.to_numpy()) - self.typical_ease.reindex(skill, fill_value=0).to_numpy()
        start, middle, stop = (
            np.searchsorted(places, skill * EASE_SPAN + ease)
            for ease in (-EASE_SPAN / 2, ndtri(target) - lead, EASE_SPAN / 2)
        )
        window = np.maximum(np.minimum(middle - CANDIDATES // 2, stop - CANDIDATES), start)[:, None] + np.arange(
            CANDIDATES
        )
        row, column = np.nonzero(window < stop[:, None])
        rows = weak[["track", "skill", "name"]].take(row).assign(weakness=row).reset_index(drop=True)
        rows = rows.join(self.bank[["question", "key"]].take(window[row, column]).reset_index(drop=True))
        rows["p_correct"] = self._chances(course, states, rows.track.to_numpy(), rows.question.to_numpy())
        rows = rows.merge(met[["track", "key", "sign"]], how="left", on=["track", "key"])
        miss = (rows.p_correct - target).abs() + REPEAT_PENALTY * (rows.sign > 0)
        rows = _first(rows, miss, ["weakness"], self.settings.questions).drop_duplicates(["track", "key"])
        history = np.select(
            [rows.sign > 0, rows.sign < 0, rows.sign == 0],
            ["right last time", "wrong last time", "met before"],
            "not tried yet",
        )
        return rows.assign(
            item_id=self.fitted.model.vocabulary.questions.column("item_id")[rows.question],
            reason="Practises "
            + rows.name
            + " with a "
            + _percent(rows.p_correct)
            + " chance of success; "
            + history.astype(object)
            + ".",
        )

    def _skill(self, course: Array, names: pd.Series) -> Array:
        return np.asarray(course.astype(np.int64) * len(self.names) + pd.Index(self.names).get_indexer(names))

    def _standing(self, course: Array, states: Sequence[Array | None]) -> pd.DataFrame:
        """Knowledge as of now, once what the model expects to be forgotten has been."""
        tracks = np.arange(len(course))
        found = self._trace(course, states, tracks, 0 * tracks, OTHER).latest
        skill = course[found.event].astype(np.int64) * len(self.names) + self.concept[found.concept]
        return pd.DataFrame({"track": found.event, "skill": skill, "sd": found.sd, "p_correct": found.p_correct})

    def _chances(self, course: Array, states: Sequence[Array | None], track: Array, question: Array) -> Array:
        return self._trace(course, states, track, question, PROBE).p_correct if len(track) else np.empty(0)

    def _trace(self, course: Array, states: Sequence[Array | None], track: Array, item: Array, kind: int) -> Trace:
        """Events that happen now and teach nothing, for tracks in ascending order."""
        tracks, first = np.unique(track, return_index=True)
        n = len(track)
        events = (
            np.full(n, kind, np.int8),
            np.array(item, np.int32),
            np.zeros(n, np.int8),
            np.full(n, self.now),
            np.full(n, np.nan),
        )
        block = Block(np.append(first, n), np.array(course[tracks], np.int32), np.zeros(len(tracks), np.int64), *events)
        return self.fitted.model.trace(block, self.fitted.parameters, [states[one] for one in tracks], np.empty(0, int))


def _first(rows: pd.DataFrame, score: pd.Series, groups: list[str], count: int) -> pd.DataFrame:
    """The rows of each group with the lowest scores, in that order. Rounding keeps the last bit from settling ties."""
    ranked = rows.assign(score=score.round(9), tie=lambda rows: rows.get("key", rows.skill))
    return ranked.sort_values([*groups, "score", "tie"]).groupby(groups).head(count).reset_index(drop=True)


def _percent(chances: pd.Series) -> Array:
    return np.asarray(
        np.array([f"{n}%" for n in range(101)], dtype=object)[np.rint(100 * chances.to_numpy()).astype(int)]
    )
