"""Where SPARFA-Trace's parameters start: from tags where there are tags, at random where there are none."""

import numpy as np
from scipy.special import ndtri

from pipeline.config import Sparfa
from pipeline.errors import InputError
from pipeline.kalman.jit import Array
from pipeline.models.protocol import padded, sum_by
from pipeline.models.sparfa.parameters import FORGETTING, POOL, PRACTICE, SparfaParameters
from pipeline.models.vocabulary import Vocabulary

USUAL_CONCEPTS = 5
MOST_CONCEPTS_FROM_TAGS = 8
TAGGED_LOADING = 0.5
UNTAGGED_LOADING = 0.2
STARTING_CORRELATION = 0.6
PRACTICE_NOISE = 0.003
FORGETTING_NOISE = 0.02
LARGEST_RESOURCE_NOISE = 0.1
EFFECT_VARIANCE = 0.3**2
# Tags met, on average, within this share of a typical path of each other count as taught together.
SAME_STAGE = 0.15
# A concept with more tags than this is named by its first and last.
MOST_TAGS_IN_A_NAME = 3


def initial(settings: Sparfa, vocabulary: Vocabulary, rng: np.random.Generator) -> SparfaParameters:
    questions = vocabulary.questions
    most_tags = np.bincount(vocabulary.skill_course[questions.tags.sum(axis=0) > 0]).max(initial=0)
    k = settings.concepts or (most_tags if 1 < most_tags <= MOST_CONCEPTS_FROM_TAGS else USUAL_CONCEPTS)
    skill_concept = _assign_concepts(settings, vocabulary, k)

    tagged = _tagged_loadings(vocabulary, skill_concept, k)
    named = sum_by(questions.course, tagged, len(vocabulary.courses)) > 0
    to_discover = ~named[questions.course] | ~tagged.any(axis=1, keepdims=True)
    loadings = tagged + to_discover * rng.uniform(0, 2 * UNTAGGED_LOADING, tagged.shape)

    rate = (questions.column("right") + 1) / (questions.column("graded") + 2)
    difficulty = -ndtri(rate) * np.sqrt(1 + settings.prior_variance * (loadings**2).sum(axis=1))
    blank = _blank(k)._replace(
        loadings=loadings,
        anchor=loadings,
        difficulty=difficulty,
        difficulty_variance=np.zeros(len(questions)),
        difficulty_se=np.zeros(len(questions)),
        skill_concept=skill_concept,
    )
    parameters = grown(settings, vocabulary, blank)

    # Resources start with as much variance between them as practice has: EM is slow to lower a variance.
    answers_a_resource = questions.column("uses").sum() / max(vocabulary.resources.column("uses").sum(), 1)
    noise = np.clip(PRACTICE_NOISE * answers_a_resource, PRACTICE_NOISE, LARGEST_RESOURCE_NOISE)
    parameters.course_noise[:, POOL] = parameters.noise[:] = noise
    # Named concepts start correlated. Otherwise every question first loads on every concept to explain
    # general ability, and EM takes hundreds of iterations to undo that.
    both_named = named[:, :, None] & named[:, None, :] & ~np.eye(k, dtype=bool)
    parameters.prior_covariance[both_named] = STARTING_CORRELATION * settings.prior_variance
    return parameters


def grown(settings: Sparfa, vocabulary: Vocabulary, known: SparfaParameters) -> SparfaParameters:
    """`known`, with the prior for whatever the vocabulary has beyond it."""
    k, courses = known.loadings.shape[1], len(vocabulary.courses)
    questions, resources = vocabulary.questions, vocabulary.resources
    course_effect = padded(known.course_effect, np.zeros((courses, 3, k)))
    course_noise = padded(known.course_noise, np.tile(starting_noise(settings)[:, None], (courses, 1, k)))
    difficulty_prior = padded(known.difficulty_prior, np.tile([0.0, 1.0], (courses, 1)))
    skill_concept = padded(known.skill_concept, np.full(len(vocabulary.skills), -1))

    loadings = family_loadings(vocabulary, known.loadings)
    return known._replace(
        loadings=padded(known.loadings, loadings),
        anchor=padded(known.anchor, loadings),
        difficulty=padded(known.difficulty, difficulty_prior[questions.course, 0]),
        difficulty_variance=padded(known.difficulty_variance, difficulty_prior[questions.course, 1]),
        difficulty_se=padded(known.difficulty_se, np.sqrt(difficulty_prior[questions.course, 1])),
        carry_over=padded(known.carry_over, np.zeros((len(resources), k, k))),
        effect=padded(known.effect, course_effect[resources.course, POOL]),
        noise=padded(known.noise, course_noise[resources.course, POOL]),
        effect_se=padded(known.effect_se, np.full((len(resources), k), np.sqrt(EFFECT_VARIANCE))),
        identified=padded(known.identified, np.zeros(len(resources), dtype=bool)),
        course_effect=course_effect,
        course_noise=course_noise,
        prior_mean=padded(known.prior_mean, np.zeros((courses, k))),
        prior_covariance=padded(known.prior_covariance, np.tile(settings.prior_variance * np.eye(k), (courses, 1, 1))),
        difficulty_prior=difficulty_prior,
        skill_concept=skill_concept,
    )


def with_new_courses(
    settings: Sparfa, vocabulary: Vocabulary, known: SparfaParameters, grown: SparfaParameters, rng: np.random.Generator
) -> SparfaParameters:
    """`grown`, with a fresh start for the concepts of each new course. The other courses keep theirs, in order."""
    courses, k = known.prior_mean.shape
    fresh = initial(settings.model_copy(update={"concepts": k}), vocabulary, rng)
    is_new = vocabulary.questions.course[:, None] >= courses
    return grown._replace(
        loadings=np.where(is_new, fresh.loadings, grown.loadings),
        anchor=np.where(is_new, fresh.anchor, grown.anchor),
        prior_covariance=padded(known.prior_covariance, fresh.prior_covariance),
        skill_concept=np.where(vocabulary.skill_course >= courses, fresh.skill_concept, grown.skill_concept),
    )


def family_loadings(vocabulary: Vocabulary, loadings: Array) -> Array:
    """For every question, the mean `loadings` of the questions that share its tags, or else its course."""
    questions, fitted = vocabulary.questions, slice(len(loadings))
    weight = np.sqrt(questions.column("graded")[fitted])[:, None]
    weighted = np.column_stack([weight * loadings, weight])
    course = sum_by(questions.course[fitted], weighted, len(vocabulary.courses))
    course += np.append(np.full(loadings.shape[1], UNTAGGED_LOADING), 1)
    family = questions.tags @ (questions.tags[fitted].T @ weighted) + (course / course[:, -1:])[questions.course]
    return np.asarray(family[:, :-1] / family[:, -1:])


def starting_noise(settings: Sparfa) -> Array:
    """Γ of each of a course's moves. Zero switches a move off."""
    noise = np.full(3, PRACTICE_NOISE)
    noise[PRACTICE] = PRACTICE_NOISE if settings.practice else 0.0
    noise[FORGETTING] = FORGETTING_NOISE if settings.forgetting else 0.0
    return noise


def concept_names(vocabulary: Vocabulary, parameters: SparfaParameters) -> list[str]:
    """K names for each course: the tag that a concept started from, the ends of its tags, or a number."""
    k = parameters.loadings.shape[1]
    tags: list[list[str]] = [[] for _ in range(len(vocabulary.courses) * k)]
    for (_, name), course, concept in zip(
        vocabulary.skills, vocabulary.skill_course, parameters.skill_concept, strict=True
    ):
        if concept >= 0:
            tags[course * k + concept].append(name)
    # No tag holds a "|", so none of these can clash with a tag's own name.
    return [
        "|".join(names if len(names) <= MOST_TAGS_IN_A_NAME else [names[0], "…", names[-1]])
        or f"concept|{place % k + 1}"
        for place, names in enumerate(tags)
    ]


def _blank(k: int) -> SparfaParameters:
    shapes = {
        "carry_over": (k, k),
        "course_effect": (3, k),
        "course_noise": (3, k),
        "prior_covariance": (k, k),
        "difficulty_prior": (2,),
        "learner_prior": (k + 1, k),
    }
    arrays = {name: np.empty((0, *shapes.get(name, (k,)))) for name in SparfaParameters._fields}
    return SparfaParameters(**arrays)._replace(
        identified=np.empty(0, bool), has_floor=np.array(True), learner_keys=np.empty(0, np.int64)
    )


def _assign_concepts(settings: Sparfa, vocabulary: Vocabulary, k: int) -> Array:
    """Partition each course's tags among k concepts in teaching order, since D lets a concept feed only later ones."""
    names = [name for _, name in vocabulary.skills]
    if unknown := set(settings.concept_order) - set(names):
        raise InputError(f"sparfa.concept_order names {sorted(unknown)}, which no item is tagged with.")
    stated = {name: place for place, name in enumerate(settings.concept_order)}
    questions = vocabulary.questions
    uses = questions.tags.T @ questions.column("uses")
    position = questions.tags.T @ questions.column("position_sum") / np.maximum(uses, 1)

    skill_concept = np.full(len(names), -1)
    for course in np.unique(vocabulary.skill_course[uses > 0]):
        skills = np.flatnonzero((vocabulary.skill_course == course) & (uses > 0))
        stage = (position[skills] - position[skills].min()) // (SAME_STAGE * position[skills].mean())
        order = np.lexsort((skills, stage, np.array([stated.get(names[skill], len(stated)) for skill in skills])))
        skill_concept[skills[order]] = np.arange(len(skills)) * min(k, len(skills)) // len(skills)
    return skill_concept


def _tagged_loadings(vocabulary: Vocabulary, skill_concept: Array, k: int) -> Array:
    on_concept = vocabulary.questions.tags @ (skill_concept[:, None] == np.arange(k)) > 0
    return np.asarray(TAGGED_LOADING * on_concept / np.sqrt(np.maximum(on_concept.sum(axis=1, keepdims=True), 1)))
