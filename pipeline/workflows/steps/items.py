"""The tables about questions and resources. They grow with the course, so the driver writes them."""

import pandas as pd

from pipeline.analytics.content import content_flags
from pipeline.analytics.fluency import Timing
from pipeline.analytics.questions import FIGURES, figures_and_flags
from pipeline.analytics.separation import skill_separation
from pipeline.config import Config
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.fitted import Fitted
from pipeline.models.outputs import item_rows
from pipeline.models.protocol import Statistics, SumOverBlocks
from pipeline.models.vocabulary import QUESTION
from pipeline.reading.catalog import with_wording
from pipeline.workflows.steps.draft import Draft


def describe(draft: Draft, fitted: Fitted) -> Draft:
    """Write `questions`, `resources`, `skill_rates` and `item_curves`. `fitted` must cover the draft's items."""
    counts = draft.frame("item_counts")
    tables = item_rows(fitted, counts)
    tables["questions"] = _with_figures(tables["questions"], draft.frame("questions"))
    for table, kind in [("questions", "answer"), ("resources", "resource")]:
        draft = draft.with_rows(table, with_wording(tables[table], draft.frame("catalog")))
        items = len(counts[counts.kind == kind].drop_duplicates(["course_id", "item_id"]))
        draft = draft.expecting(**{table: (items, items)})
    draft = draft.with_rows("skill_rates", tables["skill_rates"])
    questions = tables["questions"]
    return draft.with_rows("item_curves", questions if "information" in questions else questions[:0])


def measure(draft: Draft, fitted: Fitted, total: SumOverBlocks, config: Config) -> Draft:
    """Write response times, the questions' figures, flags and skill separation.

    These take passes over the whole log, and so are measured with each fit and not every night.
    """
    vocabulary = fitted.model.vocabulary
    has_durations = total(_count_durations)["durations"] > 0
    timing = Timing.fit(config, vocabulary, total) if has_durations else Timing.unfitted(config, vocabulary)
    draft = draft.with_rows("question_times", timing.to_table())
    figures, flags = figures_and_flags(fitted, total, config)
    draft = draft.with_rows("questions", _with_figures(draft.frame("questions"), figures))
    draft = draft.with_rows("content_flags", content_flags(fitted, flags, config.flags))
    return draft.with_rows("skill_separation", skill_separation(fitted, total, config))


def _with_figures(questions: pd.DataFrame, measured: pd.DataFrame) -> pd.DataFrame:
    figures = measured[[*QUESTION, *FIGURES]]
    return questions.drop(columns=FIGURES, errors="ignore").merge(figures, on=QUESTION, how="left")


def _count_durations(block: Block) -> Statistics:
    return {"durations": (block.duration[block.kind == ANSWER] > 0).sum()}
