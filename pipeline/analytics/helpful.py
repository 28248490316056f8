"""The resources whose effect stands out among all that were tested."""

import pandas as pd
from scipy.special import ndtri

from pipeline.analytics.content import concept_effects
from pipeline.models.fitted import Fitted

# The chance that a course whose resources all do nothing has any of them recommended.
FALSE_ALARM = 0.05


def helpful_resources(fitted: Fitted) -> pd.DataFrame:
    """Rows of `concept_effects` that are above zero, by Bonferroni's correction within each course."""
    rows = concept_effects(fitted).query("identified")
    # One effect that a resource has on all of its tags is one test.
    tests = (~rows.duplicated(["resource", "effect"])).groupby(rows.course_id).transform("sum")
    return rows[rows.effect > ndtri(1 - FALSE_ALARM / tests.astype(float)) * rows.effect_se]
