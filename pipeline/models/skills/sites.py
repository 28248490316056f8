"""What the filter holds of one track: a row for each site, and what the learner did most recently."""

from pipeline.kalman.jit import Array, step

# A site's row: the two chains' means, their variances, its last visit, its visits, and what `past` packs.
MEAN, VARIANCE, TIME, EVENT, VISITS, PAST = 0, 2, 4, 5, 6, 7
WIDTH = 8

# The first rows are not sites; `patterns` reads them. Two hold, for each of the latest graded answers and newest
# first, the question's label and the outcome less its chance. One holds running means.
LABELS, RESIDUALS, MEANS, LATEST, LEARNER_SITE, FIRST_SKILL_SITE = range(6)
# The columns of LATEST: three about the last graded answer, the answers since a resource, and the learner's
# visits when the session began.
TAGS_LABEL, WAS_REPEAT, SPEED, SINCE_STUDY, SESSION_START = range(5)


@step
def clear(sites: Array, site: int) -> None:
    for column in range(sites.shape[1]):
        sites[site, column] = 0.0


@step
def clear_recent(sites: Array) -> None:
    for row in range(LEARNER_SITE):
        clear(sites, row)


@step
def events_between(sites: Array, site: int) -> float:
    """Between the site's last visit and the learner's next event."""
    return sites[LEARNER_SITE, VISITS] - sites[site, EVENT] - 1.0
