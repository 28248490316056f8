"""An untuned Elo rating, the baseline for a term that is replayed night by night.

Learners' ratings move at every answer. Questions' move once a night, from summed residuals, so that each track can be
followed by itself.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pipeline.kalman.jit import Array, kernel
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.protocol import Statistics, SumOverBlocks
from pipeline.models.vocabulary import Vocabulary

# The first step of a learner's rating, and of their rating on a set of tags. Steps shrink by 1 + SLOWING · answers.
LEARNER_STEP, SKILL_STEP, SLOWING = 0.3, 0.2, 0.05
PASSES_A_NIGHT = 3


@dataclass(frozen=True)
class Elo:
    vocabulary: Vocabulary
    ease: Array  # for each question, in log odds beyond the usual
    usual: float = 0.0

    @classmethod
    def unrated(cls, vocabulary: Vocabulary) -> "Elo":
        return cls(vocabulary, np.zeros(len(vocabulary.questions)))

    def chances(self, block: Block, *, hide_ties: bool = False) -> Array:
        """Each event's chance of a right answer, from earlier events alone. NaN unless it is an answer."""
        answers = np.flatnonzero(block.kind == ANSWER)
        question, track = block.item[answers], block.track_of(answers)
        skill, _ = pd.factorize(track << 32 | pd.factorize(self.vocabulary.questions.tag_keys)[0][question])
        is_tied = hide_ties & (np.diff(track, prepend=-1) == 0) & (np.diff(block.time[answers], prepend=np.nan) == 0)
        chances = np.full(len(block.kind), np.nan)
        groups = np.append(np.flatnonzero(~is_tied), len(answers))
        chances[answers] = _follow(groups, track, skill, self.usual + self.ease[question], block.sign[answers])
        return chances

    def after_a_night(self, total: SumOverBlocks) -> "Elo":
        """The ratings after a night's Newton steps on the questions' ease, under standard normal priors.

        The usual ease takes what the questions share.
        """
        rated = self
        for _ in range(PASSES_A_NIGHT):
            sums = total(rated._surprises)
            shared = sums["surprise"].sum() / (sums["variance"].sum() + 1)
            step = (sums["surprise"] - shared * sums["variance"] - rated.ease) / (sums["variance"] + 1)
            rated = replace(
                rated, ease=rated.ease + step.clip(-1, 1), usual=rated.usual + float(np.clip(shared, -1, 1))
            )
        return rated

    def _surprises(self, block: Block) -> Statistics:
        is_graded = (block.kind == ANSWER) & (block.sign != 0)
        chance, question = self.chances(block)[is_graded], block.item[is_graded]
        terms = {"surprise": (block.sign[is_graded] > 0) - chance, "variance": chance * (1 - chance)}
        return {name: np.bincount(question, values, len(self.ease)) for name, values in terms.items()}


@kernel
def _follow(groups: Array, learner: Array, skill: Array, ease: Array, sign: Array) -> Array:
    """Each group of answers is predicted, and then learnt from. A rating's row is its value and its answers."""
    chances = np.empty(len(ease))
    if not len(ease):
        return chances
    learners, skills = np.zeros((learner.max() + 1, 2)), np.zeros((skill.max() + 1, 2))
    for group in range(len(groups) - 1):
        for n in range(groups[group], groups[group + 1]):
            chances[n] = 1 / (1 + math.exp(-(ease[n] + learners[learner[n], 0] + skills[skill[n], 0])))
        for n in range(groups[group], groups[group + 1]):
            if sign[n] != 0:
                for rating, step in ((learners[learner[n]], LEARNER_STEP), (skills[skill[n]], SKILL_STEP)):
                    rating[0] += step / (1 + SLOWING * rating[1]) * ((sign[n] > 0) - chances[n])
                    rating[1] += 1
    return chances
