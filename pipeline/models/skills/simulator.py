"""Learners who follow the `skills` model, with its main effects. It shares no code with the filter."""

import numpy as np

from pipeline.models.blocks import ANSWER, OTHER, Block
from pipeline.models.protocol import DrawnAnswers
from pipeline.models.skills import dynamics as d
from pipeline.models.skills.filter import DAY, MINUTE, SHORTEST_BREAK
from pipeline.models.skills.parameters import SkillsParameters
from pipeline.models.vocabulary import Vocabulary

# Learners are simulated in groups with at most this many chains, to bound the memory.
MOST_CHAINS = 20_000_000


def draw_parameters(start: SkillsParameters, rng: np.random.Generator) -> SkillsParameters:
    table = start.dynamics.copy()
    table[[d.ABILITY, d.MASTERY], d.VARIANCE] = np.log([0.3, 0.3])
    table[d.MASTERY, [d.GAIN + d.ANSWERED, d.GAIN + d.TAUGHT]] = 0.015, 0.15
    table[d.MEMORY, d.GAIN + d.ANSWERED] = 0.15
    return start._replace(
        dynamics=table,
        difficulty=rng.normal(0, 0.7, start.difficulty.shape),
        difficulty_se=np.zeros_like(start.difficulty),
        log_discrimination=rng.normal(0, 0.2, start.difficulty.shape),
        question_covariance=np.zeros_like(start.question_covariance),
        skill_gain=rng.normal(0, 0.005, start.skill_gain.shape),
        effect=rng.normal(0, 0.15, start.effect.shape),
        effect_se=np.zeros_like(start.effect),
        identified=np.ones_like(start.identified),
    )


def sample(vocabulary: Vocabulary, block: Block, truth: SkillsParameters, rng: np.random.Generator) -> DrawnAnswers:
    """Step a group of learners forward together. An item has one tag or none."""
    skills, questions = len(truth.skill_gain), len(truth.difficulty)
    item_skill = {}
    for is_answer, items in [(True, vocabulary.questions), (False, vocabulary.resources)]:
        if np.diff(items.tags.indptr).max(initial=0) > 1:
            raise ValueError("the skills simulator takes items with at most one tag")
        item_skill[is_answer] = (items.tags @ np.arange(1, skills + 1)).astype(int) - 1
    is_answer, is_used = block.kind == ANSWER, block.kind != OTHER
    skill = np.full(len(block.kind), -1)
    skill[is_answer] = item_skill[True][block.item[is_answer]]
    skill[is_used & ~is_answer] = item_skill[False][block.item[is_used & ~is_answer]]

    table = d.natural(truth.dynamics)
    sign, knowledge = np.zeros_like(block.sign), np.full(len(block.kind), np.nan)
    tracks = np.arange(len(block.course))
    for group in np.array_split(tracks, len(tracks) * (1 + skills + questions) * 4 // MOST_CHAINS + 1):
        learner, known, remembered = (
            _Sites(table, level, (len(group), count), rng)
            for level, count in [(d.LEARNER, 1), (d.SKILL, skills), (d.QUESTION, questions)]
        )
        lengths = np.diff(block.offsets)[group]
        for position in range(lengths.max()):
            who = np.flatnonzero(lengths > position)
            who = who[is_used[block.offsets[group[who]] + position]]
            events = block.offsets[group[who]] + position
            time, previous = block.time[events], learner.time[who, 0]
            now, count = np.where(time - previous > SHORTEST_BREAK, time, previous), learner.count[who, 0] + 1
            item, answers, tagged = block.item[events], is_answer[events], skill[events] >= 0
            at_skill, at_question = (who[tagged], skill[events[tagged]]), (who[answers], item[answers])

            z = learner.visit((who, 0 * who), now, time, count)
            z[tagged] += known.visit(at_skill, now[tagged], time[tagged], count[tagged])
            z[answers] += remembered.visit(at_question, now[answers], time[answers], count[answers])
            z = np.exp(truth.log_discrimination[item[answers]]) * z[answers] - truth.difficulty[item[answers]]
            sign[events[answers]] = np.where(rng.normal(z) > 0, 1, -1)

            learner.practise((who[answers], 0 * who[answers]))
            skill_visits = np.where(tagged, known.visits[who, skill[events]] if skills else 0, 0)
            remembered.practise(at_question, skill_visits[answers])
            practised = (who[tagged & answers], skill[events[tagged & answers]])
            known.practise(practised)
            known.value[*practised, 0] += truth.skill_gain[practised[1]] * known.freshness(known.visits[practised] - 1)
            taught, general = tagged & ~answers, ~tagged & ~answers
            known.value[who[taught], skill[events[taught]], 0] += (
                table[d.MASTERY, d.GAIN + d.TAUGHT] + truth.effect[item[taught]]
            )
            learner.value[who[general], 0, 0] += table[d.ABILITY, d.GAIN + d.TAUGHT] + truth.effect[item[general]]

            knowledge[events] = learner.value[who, 0, 0]
            knowledge[events[tagged]] += known.value[at_skill].sum(axis=1)
    met = np.flatnonzero(is_used)
    return DrawnAnswers(
        sign, met, np.where(skill[met] < 0, skills + block.course[block.track_of(met)], skill[met]), knowledge[met]
    )


class _Sites:
    """The true values of one level's chains: (learners, sites, 2)."""

    def __init__(self, table: np.ndarray, level: int, shape: tuple[int, int], rng: np.random.Generator) -> None:
        self.rules, self.level, self.rng = table[2 * level : 2 * level + 2].T, level, rng
        self.value = rng.normal(0, np.sqrt(self.rules[d.VARIANCE]), (*shape, 2))
        self.time, self.count = np.full(shape, np.nan), np.zeros(shape)
        self.visits = np.zeros(shape)
        self.satiety = 0.0 if level == d.LEARNER else table[d.SATIETY]

    def visit(
        self, at: tuple[np.ndarray, np.ndarray], now: np.ndarray, time: np.ndarray, count: np.ndarray
    ) -> np.ndarray:
        """Let time pass, and return the sum of the two chains."""
        seen, seconds = self.count[at] > 0, np.maximum(np.nan_to_num(now - self.time[at]), 0)
        fresh = self.freshness(self.visits[at])
        doses = np.column_stack(
            [
                seen / fresh,
                np.log(count - self.count[at]) * seen,
                np.log1p(seconds / MINUTE),
                np.log1p(fresh * seconds / DAY),
            ]
        )
        kept, days = 1 / (1 + doses @ self.rules[d.DECAY : d.GAIN]), doses[:, d.DAYS, None]
        variance = (1 - kept**2) * self.rules[d.VARIANCE] + days * self.rules[d.DRIFT]
        self.value[at] = self.rng.normal(kept * self.value[at] + days * self.rules[d.SHIFT], np.sqrt(variance))
        self.visits[at] += 1
        self.time[at], self.count[at] = time, count
        return np.asarray(self.value[at].sum(axis=1))

    def freshness(self, earlier_visits: np.ndarray) -> np.ndarray:
        return np.asarray(1 / (1 + self.satiety * earlier_visits**2))

    def practise(self, at: tuple[np.ndarray, np.ndarray], skill_visits: np.ndarray | int = 0) -> None:
        fresh = self.freshness(np.maximum(self.visits[at], skill_visits) - 1)[:, None]
        noise = self.rules[d.NOISE] * (fresh if self.level == d.QUESTION else 1)
        self.value[at] += self.rng.normal(fresh * self.rules[d.GAIN + d.ANSWERED], np.sqrt(noise))
