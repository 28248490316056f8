"""Quizzes and questions of different files that are taken for one, because they have one name."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import cast

from pipeline.reading.asking import quoted
from pipeline.reading.columns import REPORT
from pipeline.reading.formats.wide.presets import Form
from pipeline.reading.formats.wide.reader import Wide
from pipeline.reading.memory import Memory
from pipeline.reading.plan import Source


def remarks(sources: Sequence[Source], memory: Memory) -> Iterator[tuple[str, str]]:
    """Remarks on clashing names, each after the name of its source."""
    yield from _quizzes(sources, memory)
    yield from _questions(sources)


def _quizzes(sources: Sequence[Source], memory: Memory) -> Iterator[tuple[str, str]]:
    named = [source for source in sources if _is_named_by_file(source)]
    if not named:
        return
    firsts: dict[str, str] = {}
    for file in [*(known.file for known in memory.sources), *(source.file for source in named)]:
        firsts.setdefault(file.stem, file.name)
    for source in named:
        if (first := firsts[source.file.stem]) != source.file.name and not memory.of(source.name):
            same = "quiz and learners" if cast(Wide, source.reader).settings.learner_from_row else "quiz"
            yield source.name, f"it is taken for the same {same} as {first}, by its name. If it is another, rename it"


def _is_named_by_file(source: Source) -> bool:
    reader = source.reader
    if not isinstance(reader, Wide):
        return False
    settings = reader.settings
    return reader.goes_by_file_name and (reader.role == REPORT or settings.file_is_quiz or settings.learner_from_row)


def _questions(sources: Sequence[Source]) -> Iterator[tuple[str, str]]:
    """Remarks on forms that share a question.

    A form's question is known by its text, and "Choose one" may head many.
    """
    forms = [
        (source, {question.name for question in source.reader.groups.questions})
        for source in sources
        if isinstance(source.reader, Form) and source.reader.settings.file_is_quiz is None
    ]
    asked_in = defaultdict(set)
    for source, questions in forms:
        for question in questions:
            asked_in[question].add(source.file.stem)
    for source, questions in forms:
        if shared := sorted(question for question in questions if len(asked_in[question]) > 1):
            yield source.name, f"they share the questions {quoted(shared)}. If not, set input.file_is_quiz=true"
