"""Tags that name exactly the same questions, as when an export holds two skill models that agree."""

import numpy as np
import pandas as pd

from pipeline.models.fitted import Fitted

CONCEPT = ["course_id", "concept"]
COLUMNS = [*CONCEPT, "item_id", "shown_as"]


def measured(fitted: Fitted, counts: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row for each question and concept that it counts toward, with the name that the concept is `shown_as`.

    Of a course's concepts that have the same questions, the model's first stands for them all. With the
    log's `item_counts`, a tag names every question that it ever came with. The fit takes two tags of a rare question
    for an old and a new one if their times happen not to overlap, and that alone must not set them apart.
    """
    question, concept = fitted.model.measured(fitted.parameters).nonzero()
    names = np.array(fitted.model.concepts(fitted.parameters), dtype=object)
    items = fitted.model.vocabulary.questions.frame[["course_id", "item_id"]]
    named = links = items.take(question).assign(concept=names[concept], place=concept)
    if counts is not None:
        logged = counts[counts.kind == "answer"].assign(concept=lambda rows: rows.skills.astype(str).str.split("|"))
        logged = logged[["course_id", "item_id", "concept"]].explode("concept").astype(str)
        named = pd.concat([links, logged.merge(links[[*CONCEPT, "place"]].drop_duplicates().astype({"concept": str}))])
    concepts = named.groupby([*CONCEPT, "place"]).item_id.agg(frozenset).rename("questions").reset_index()
    first = concepts.groupby(["course_id", "questions"], sort=False).place.transform("min")
    return links.merge(concepts[CONCEPT].assign(shown_as=names[first]))[COLUMNS]
