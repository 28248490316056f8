"""Learners who follow SPARFA-Trace exactly. It shares no code with the filter, so it can check it."""

import numpy as np

from pipeline.models.blocks import ANSWER, RESOURCE, Block
from pipeline.models.protocol import DrawnAnswers
from pipeline.models.sparfa.kernels import DAY, SHORTEST_BREAK
from pipeline.models.sparfa.parameters import FORGETTING, PRACTICE, SparfaParameters
from pipeline.models.vocabulary import Vocabulary


def draw_parameters(vocabulary: Vocabulary, start: SparfaParameters, rng: np.random.Generator) -> SparfaParameters:
    """Parameters that agree with the tags in `start`, and hold more than the tags say."""
    (questions, k), resources = start.loadings.shape, len(start.effect)
    main = start.loadings == start.loadings.max(axis=1, keepdims=True)
    side = rng.random((questions, k)) < 0.15
    loadings = np.where(main, rng.uniform(0.6, 1.4, main.shape), side * rng.uniform(0.2, 0.5, main.shape))

    taught = vocabulary.resources.tags @ (start.skill_concept[:, None] == np.arange(k)) > 0
    taught |= rng.random((resources, k)) < 0.3
    feeds = np.tri(k, k, -1, dtype=bool) & (rng.random((resources, k, k)) < 0.2)

    course_effect, course_noise = np.zeros_like(start.course_effect), start.course_noise / 3
    course_effect[:, PRACTICE], course_effect[:, FORGETTING] = 0.004, -0.02
    correlation = 0.7 * np.eye(k) + 0.3
    return start._replace(
        loadings=loadings,
        difficulty=rng.normal(0.3, 0.8, size=start.difficulty.shape),
        difficulty_variance=np.zeros(questions),
        carry_over=feeds * rng.uniform(0.1, 0.5, feeds.shape),
        effect=taught * rng.normal(0.25, 0.4, taught.shape),
        noise=rng.uniform(0.01, 0.06, taught.shape),
        effect_se=np.zeros(taught.shape),
        identified=np.ones(resources, dtype=bool),
        course_effect=course_effect * (course_noise > 0),
        course_noise=course_noise,
        prior_covariance=start.prior_covariance[:, :1, :1] * correlation,
    )


def sample(block: Block, truth: SparfaParameters, rng: np.random.Generator) -> DrawnAnswers:
    """Step every learner forward together."""
    k, lengths = truth.loadings.shape[1], np.diff(block.offsets)
    root = np.linalg.cholesky(truth.prior_covariance)[block.course]
    state = truth.prior_mean[block.course] + np.einsum("nij,nj->ni", root, rng.normal(size=(len(lengths), k)))
    sign, states = np.zeros_like(block.sign), np.empty((len(block.kind), k))

    for position in range(lengths.max()):
        tracks = np.flatnonzero(lengths > position)
        events, course, c = block.offsets[tracks] + position, block.course[tracks], state[tracks]
        if position:
            gap = np.nan_to_num(block.time[events] - block.time[events - 1])[:, None]
            dose = np.log1p(gap / DAY) * (gap >= SHORTEST_BREAK)
            shift, noise = truth.course_effect[course, FORGETTING], truth.course_noise[course, FORGETTING]
            c = rng.normal(np.maximum(c + dose * shift, np.minimum(c, truth.prior_mean[course])), np.sqrt(dose * noise))

        answers = block.kind[events] == ANSWER
        question, course = block.item[events[answers]], course[answers]
        z = (truth.loadings[question] * c[answers]).sum(axis=1) - truth.difficulty[question]
        sign[events[answers]] = np.where(rng.normal(z) > 0, 1, -1)
        c[answers] += rng.normal(truth.course_effect[course, PRACTICE], np.sqrt(truth.course_noise[course, PRACTICE]))

        studies = block.kind[events] == RESOURCE
        resource = block.item[events[studies]]
        c[studies] += np.einsum("nij,nj->ni", truth.carry_over[resource], c[studies])
        c[studies] += rng.normal(truth.effect[resource], np.sqrt(truth.noise[resource]))
        state[tracks] = states[events] = c
    concepts = np.repeat(block.course, lengths)[:, None] * k + np.arange(k)
    return DrawnAnswers(sign, np.repeat(np.arange(len(sign)), k), concepts.ravel(), states.ravel())
