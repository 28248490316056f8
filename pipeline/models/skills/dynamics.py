"""How each family of chains moves: one table of numbers, shared by every course.

Chains come in pairs, one pair to a *site*: the learner, each skill and each question.
The table has a row for each family, and then a row for each situation that an answer can be in.
"""

import numpy as np

from pipeline.kalman.jit import Array

LEARNER, SKILL, QUESTION = range(3)  # a site's level; its families are 2 · level and the next
ABILITY, FORM, MASTERY, SKILL_FORM, MEMORY, RECALL = range(6)
FAMILIES = 6

# A family's columns.
VARIANCE, NOISE = 0, 1  # at the first visit; added by each answer
DRIFT, SHIFT = 2, 3  # added to the variance and the mean, for each log(1 + days) since the last visit
DECAY = 4  # toward the prior, by each dose since the last visit:
EACH_VISIT, EVENTS_BETWEEN, MINUTES, DAYS = range(4)
DOSES = 4
GAIN = DECAY + DOSES  # added to the mean after an event, by each cue:
ANSWERED, OUTCOME, NOVELTY, SPACING, FAST_RIGHT, FAST_WRONG, STUDIED, TAUGHT = range(8)
CUES = 8
COLUMNS = GAIN + CUES

# A situation's row is FAMILIES + one of these, and its columns are the three below.
# A retry follows its last try at once, and a later repeat follows it by over `LATER_SECONDS`.
FIRST_TRY, AFTER_RIGHT, AFTER_WRONG, RETRY_AFTER_RIGHT, RETRY_AFTER_WRONG = range(5)
LATER_AFTER_RIGHT, LATER_AFTER_WRONG = 5, 6
# Then there is one for each count of wrong tries in a row, from 2 up to `FULL_RETRIES`, unless the repeat is later.
AFTER_TWO_WRONG = 7
# A hint, or an option struck out, helps as much late in a course as early. If that faded, a fit would see a trend.
# So this many repeats of a question, enough to exhaust five options, take their situations in full.
FULL_RETRIES = 4
SITUATIONS = AFTER_TWO_WRONG + FULL_RETRIES - 1
# What corrections in the same lesson show must not be taken to hold at the next visit.
LATER_SECONDS = 3 * 3_600.0
OFFSET, KNOWLEDGE_SLOPE, DIFFICULTY_SLOPE = range(3)

# A shift of every difficulty at once. The filter absorbs most of one, so questions stepping alone would
# creep along it. It steps with the table instead, and is then handed to the questions and reset to zero.
COMMON_SHIFT = (FAMILIES + FIRST_TRY, 3)
# What a share of the marks above the usual adds to an answer's surprise.
PARTIAL_CREDIT = (FAMILIES + FIRST_TRY, 4)
# Fixed rules, which are zero and so switched off in a model from before them. SATIETY sets `filter.freshness`.
# With HAS_FLOOR, time away stops at a novice's ability. Without GIVES_WAY, `legacy.skills_rules` applies.
SATIETY, HAS_FLOOR, GIVES_WAY = ((FAMILIES + FIRST_TRY, column) for column in (5, 6, 7))
SATIATING_VISITS = 30  # at which freshness has fallen to a half

SHAPE = (FAMILIES + SITUATIONS, COLUMNS)


def _priors() -> tuple[Array, Array, Array]:
    centre, sd, is_log = np.zeros(SHAPE), np.zeros(SHAPE), np.zeros(SHAPE, dtype=bool)

    def positive(row: int, column: int, value: float, log_sd: float = 1.5) -> None:
        centre[row, column], sd[row, column], is_log[row, column] = np.log(value), log_sd, True

    def real(row: int, columns: list[int], spread: float) -> None:
        sd[row, columns] = spread

    speed = [GAIN + FAST_RIGHT, GAIN + FAST_WRONG]

    positive(ABILITY, VARIANCE, 0.25, 1.0)
    positive(ABILITY, NOISE, 2e-4)
    positive(ABILITY, DRIFT, 0.005)
    real(ABILITY, [GAIN + NOVELTY], 0.05)
    # Where everyone follows one timetable, a trend looks like easier or harder quizzes, and each refit finds another.
    real(ABILITY, [SHIFT], 0.005)
    real(ABILITY, [GAIN + TAUGHT], 0.02)

    positive(FORM, VARIANCE, 0.05, 1.0)
    positive(FORM, DECAY + EACH_VISIT, 0.1, 1.0)
    positive(FORM, DECAY + MINUTES, 0.2)
    real(FORM, [GAIN + STUDIED, *speed], 0.05)

    positive(MASTERY, VARIANCE, 0.1, 1.0)
    positive(MASTERY, NOISE, 0.002)
    positive(MASTERY, DRIFT, 0.005)
    positive(MASTERY, DECAY + DAYS, 0.02)
    real(MASTERY, [GAIN + ANSWERED], 0.01)
    real(MASTERY, [GAIN + NOVELTY, GAIN + TAUGHT], 0.3)

    positive(SKILL_FORM, VARIANCE, 0.05, 1.0)
    positive(SKILL_FORM, DECAY + EACH_VISIT, 0.1, 1.0)
    positive(SKILL_FORM, DECAY + EVENTS_BETWEEN, 0.1)
    positive(SKILL_FORM, DECAY + MINUTES, 0.1)
    real(SKILL_FORM, [GAIN + ANSWERED], 0.02)
    real(SKILL_FORM, speed, 0.1)
    real(SKILL_FORM, [GAIN + STUDIED], 0.3)

    # At a first try this is noise beside the unit noise, so the log cannot tell it from the scale: it is fixed.
    positive(MEMORY, VARIANCE, 0.02, 0.0)
    positive(MEMORY, NOISE, 0.05)
    # Memory and recall must give way to mastery in the end, or what a learner keeps showing would miss the skill.
    positive(MEMORY, DECAY + EACH_VISIT, 0.02, 0.0)
    positive(MEMORY, DECAY + DAYS, 0.1)
    # Narrow, so that a boost is taken for passing recall until repeats on other days show that it lasts.
    real(MEMORY, [GAIN + ANSWERED, GAIN + OUTCOME, GAIN + NOVELTY, GAIN + SPACING, *speed], 0.1)

    positive(RECALL, VARIANCE, 0.02, 0.0)
    positive(RECALL, DECAY + EACH_VISIT, 0.02, 0.0)
    positive(RECALL, DECAY + EVENTS_BETWEEN, 0.3)
    positive(RECALL, DECAY + MINUTES, 0.3)
    # A log whose only repeats are corrections cannot show that their boost passes, so that is assumed.
    positive(RECALL, DECAY + DAYS, 5.0, 0.0)
    real(RECALL, [GAIN + ANSWERED, GAIN + OUTCOME, *speed], 0.5)

    centre[FAMILIES:, [KNOWLEDGE_SLOPE, DIFFICULTY_SLOPE]] = 1
    for situation in range(FAMILIES + AFTER_RIGHT, SHAPE[0]):
        real(situation, [OFFSET], 0.5)
        real(situation, [KNOWLEDGE_SLOPE, DIFFICULTY_SLOPE], 0.3)
    sd[COMMON_SHIFT] = sd[PARTIAL_CREDIT] = 1
    centre[SATIETY], centre[HAS_FLOOR], centre[GIVES_WAY] = SATIATING_VISITS**-2, 1, 1
    return centre, sd, is_log


# Each entry's prior, in its logarithm where IS_LOG. An entry with no sd is fixed.
CENTRE, PRIOR_SD, IS_LOG = _priors()
FREE = np.flatnonzero(PRIOR_SD)
# A repeat's offset has the tails of Student's t. Where every correction is right it must be huge, and a normal prior
# would pass that on to the gains, which last.
HAS_HEAVY_TAILS = np.zeros(SHAPE, dtype=bool)
HAS_HEAVY_TAILS[FAMILIES + AFTER_RIGHT :, OFFSET] = True
# So have an answer's gains in a skill. A wider prior would let corrections or a teacher's preview set a class's trend,
# and a narrower one would credit resources with what practice gave.
HAS_HEAVY_TAILS[[MASTERY, SKILL_FORM], GAIN + ANSWERED] = True
TAIL_DEGREES = 4
# A slope above 1 would let rare questions' difficulties slip their prior, and fit noise.
CEILING = np.full(SHAPE, np.inf)
CEILING[FAMILIES:, DIFFICULTY_SLOPE] = 1
# With almost no noise, a few very long tracks would decide every step, and the fit would not converge.
FLOOR = np.full(SHAPE, -np.inf)
FLOOR[ABILITY, NOISE] = np.log(2e-5)
# With less, the filter would stop listening to a learner who differs from the others.
FLOOR[MASTERY, NOISE] = np.log(1e-3)
# The share that is added to each entry's own curvature, since the spread of a few scores misses some directions.
# What resources add to ability builds up along a whole track, which the scores of its parts understate most.
STIFFENING = np.full(SHAPE, 0.02)
STIFFENING[ABILITY, GAIN + TAUGHT] = 3


def widened(variance: Array, deviation: Array) -> Array:
    """The variance of the normal prior that pulls on this deviation as hard as one with Student's tails does."""
    return np.asarray((TAIL_DEGREES * variance + deviation**2) / (TAIL_DEGREES + 1))


def natural(coordinates: Array) -> Array:
    """The table as the filter reads it."""
    return np.where(IS_LOG, np.exp(coordinates), coordinates)
