"""Tags that name the same questions, as when an export holds two skill models that agree."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pipeline.models.fitted import Fitted
from pipeline.models.vocabulary import ITEM, is_superseded

CONCEPT = ["course_id", "concept"]
COLUMNS = [*CONCEPT, "item_id", "shown_as"]
# Tags may differ on questions with fewer answers than this, if those are no more than this share of all.
RARE, STRAY_SHARE = 10, 0.05

Questions = frozenset[tuple[str, int]]


def measured(fitted: Fitted, counts: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row for each question and concept that it counts toward, with the name that the concept is `shown_as`.

    Of a course's concepts that have the same questions, the model's first stands for them all. With the
    log's `item_counts`, a rare question keeps every tag that it came with. The fit takes two of its tags
    for an old and a new one if their times happen not to overlap, and that alone must not set them apart.
    """
    question, concept = fitted.model.measured(fitted.parameters).nonzero()
    names = np.array(fitted.model.concepts(fitted.parameters), dtype=object)
    items = fitted.model.vocabulary.questions.frame[["course_id", "item_id"]]
    named = links = items.take(question).assign(concept=names[concept], place=concept)
    if counts is not None:
        is_old = is_superseded(counts)
        since = counts.uses.mask(is_old, 0).groupby([counts[name] for name in ITEM]).transform("sum")
        logged = counts[(counts.kind == "answer") & ~(is_old & (np.minimum(counts.uses, since) >= RARE))]
        logged = logged.assign(concept=logged.skills.astype(str).str.split("|"))
        logged = logged[["course_id", "item_id", "concept"]].explode("concept").astype(str)
        logged = logged.merge(links[[*CONCEPT, "place"]].drop_duplicates().astype({"concept": str}))
        named = pd.concat([links[~links.place.isin(logged.place)], logged])
    used = (fitted.model.vocabulary.items if counts is None else counts).query("kind == 'answer'")
    uses = used.astype({"course_id": str, "item_id": str}).groupby(["course_id", "item_id"], as_index=False).uses.sum()
    named = named.drop_duplicates([*CONCEPT, "item_id"]).merge(uses, how="left").fillna({"uses": 0})
    named["question"] = list(zip(named.item_id, named.uses, strict=True))
    concepts = named.groupby([*CONCEPT, "place"]).question.agg(frozenset).reset_index().sort_values("place")
    return links.merge(concepts[CONCEPT].assign(shown_as=list(_first_alike(concepts))))[COLUMNS]


def _first_alike(concepts: pd.DataFrame) -> Iterator[str]:
    """For each row, the first concept with its set of questions, each an id and its uses."""
    shown: dict[tuple[str, Questions], dict[str, Questions]] = defaultdict(dict)
    for course, concept, own in concepts[[*CONCEPT, "question"]].to_numpy():
        candidates = shown[course, frozenset(one for one in own if one[1] >= RARE) or own]
        alike = (name for name, other in candidates.items() if _uses(own ^ other) <= STRAY_SHARE * _uses(own))
        candidates.setdefault(first := next(alike, concept), own)
        yield first


def _uses(questions: Questions) -> int:
    return sum(uses for _, uses in questions)
