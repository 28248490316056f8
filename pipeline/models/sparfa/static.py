"""Static SPARFA, a baseline: the same questions and filter, with a state that never moves."""

import numpy as np

from pipeline.models.blocks import Block
from pipeline.models.protocol import Sample, Statistics
from pipeline.models.sparfa import simulator
from pipeline.models.sparfa.model import SparfaTrace
from pipeline.models.sparfa.parameters import SparfaParameters

MOVES = ("carry_over", "effect", "noise", "course_effect", "course_noise")


class StaticSparfa(SparfaTrace):
    name = "sparfa-m"

    def initial(self, rng: np.random.Generator) -> SparfaParameters:
        return _still(super().initial(rng))

    def grown(self, parameters: SparfaParameters) -> SparfaParameters:
        return _still(super().grown(parameters))

    def m_step(self, statistics: Statistics, parameters: SparfaParameters) -> SparfaParameters:
        return parameters._replace(**self._question_and_prior_steps(statistics, parameters))

    def simulate(self, block: Block, rng: np.random.Generator) -> tuple[SparfaParameters, Sample]:
        truth = _still(simulator.draw_parameters(self.vocabulary, self.initial(rng), rng))
        return truth, simulator.sample(block, truth, rng)


def _still(parameters: SparfaParameters) -> SparfaParameters:
    return parameters._replace(**{name: np.zeros_like(getattr(parameters, name)) for name in MOVES})
