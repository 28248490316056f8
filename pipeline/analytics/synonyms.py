"""Tags that name exactly the same questions, as when an export holds two skill models that agree."""

import numpy as np
import pandas as pd

from pipeline.models.fitted import Fitted

COLUMNS = ["course_id", "item_id", "concept", "shown_as"]


def measured(fitted: Fitted) -> pd.DataFrame:
    """A row for each question and concept that it counts toward, with the name that the concept is `shown_as`.

    Of a course's concepts that have the same questions, the model's first stands for them all.
    """
    question, concept = fitted.model.measured(fitted.parameters).nonzero()
    names = np.array(fitted.model.concepts(fitted.parameters), dtype=object)
    links = fitted.model.vocabulary.questions.frame[["course_id", "item_id"]].take(question).assign(concept=concept)
    concepts = links.groupby(["course_id", "concept"]).item_id.agg(frozenset).rename("questions").reset_index()
    concepts["shown_as"] = concepts.groupby(["course_id", "questions"], sort=False).concept.transform("min")
    links = links.merge(concepts.drop(columns="questions"))
    return links.assign(concept=names[links.concept], shown_as=names[links.shown_as])[COLUMNS]
