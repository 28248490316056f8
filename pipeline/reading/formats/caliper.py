"""Caliper 1.1 and 1.2 events, bare or in envelopes. Any entity may be an object or just its IRI."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Self

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import column, only, texts, with_columns
from pipeline.reading.columns import PLAYER
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.formats.documents import TOTAL, DocumentReader, Invalid, Row, at, number_at, seconds, text_at
from pipeline.reading.typing.spellings import Facts

PLAYER_ACTIONS = {"Started", "Paused", "Resumed", "Restarted", "Ended", "JumpedTo", "ForwardedTo", "Rewound"}
NOT_RESOURCES = {"Assessment", "AssessmentItem", "Questionnaire", "QuestionnaireItem"}
RESPONSE = "a response, whose outcome is in its grade"
UNGRADED = "a response whose grade is not in this run"
UNKNOWN_KIND = "a grade of what may be a question or a whole assessment"
DESCRIPTION = "describes an entity"
QUESTION = "question"  # the fact that an IRI is one
# Canvas sends no view events: opening a file or a page is a navigation.
CANVAS_RESOURCE = re.compile(
    r"urn:instructure:canvas:(attachment|wiki_?page|discussion_?topic|context_?external_?tool):", re.I
)


@dataclass(frozen=True)
class Caliper(DocumentReader):
    name = "caliper"
    marks = (r'imsglobal\.org\\?/ctx\\?/caliper|"eventTime"\s*:(?s:.*)"action"\s*:\s*"[A-Z]',)
    telling = "AssessmentItem"
    each_record = r'"eventTime"\s*:'
    combine_by = "event_id"

    questions: frozenset[str] = frozenset()

    def parts(self, document: Any) -> Iterable[Any]:
        """An envelope's events, each with the entities that it refers to by id, which are described beside it."""
        if not isinstance(data := at(document, "data"), list):
            return [document]
        entities = {
            entity["id"]: entity for entity in data if isinstance(at(entity, "id"), str) and "action" not in entity
        }

        def resolved(value: Any, fields: Sequence[str]) -> Any:
            value = entities.get(value, value) if isinstance(value, str) else value
            if not isinstance(value, dict):
                return value
            return value | {
                name: resolved(value[name], fields[n + 1 :]) for n, name in enumerate(fields) if name in value
            }

        return [resolved(part, ["generated", "object", "attempt", "assignable"]) for part in data]

    def row(self, part: dict[str, Any]) -> Row:
        event, target = _word(text_at(part, "@type" if at(part, "@type") else "type")), part.get("object")
        if not (action := _word(part.get("action"))):
            return {"skip": DESCRIPTION, "facts": _question(part) if event == "AssessmentItem" else ()}
        common = {"learner_id": _id(part.get("actor")), "item_id": _id(target), "course_id": _id(part.get("group"))}
        common |= {"event_id": part.get("id"), "timestamp": part.get("eventTime") or text_at(part, "eventTime")}
        if event in ("GradeEvent", "OutcomeEvent") and action == "Graded":
            return common | self._grade(part) | {"graded_at": part["eventTime"]}
        if event == "AssessmentItemEvent" and action == "Completed":
            response = part.get("generated")
            attempt = _attempt(at(response, "attempt"))
            return (
                common
                | attempt
                | {name: value for name, value in _span(response).items() if name not in attempt}
                | {"skip": RESPONSE, "facts": _question(target)}
            )
        if event == "MediaEvent":
            is_use = action in PLAYER_ACTIONS
            return common | {"kind": "resource", "role": PLAYER} if is_use else {"skip": "a player setting or load"}
        if event in ("ViewEvent", "ReadingEvent") and action == "Viewed" and at(target, "type") not in NOT_RESOURCES:
            return common | {"kind": "resource"}
        if event == "NavigationEvent" and CANVAS_RESOURCE.match(str(_id(target))):
            return common | {"kind": "resource"}
        facts = _question(target) if event == "AssessmentItemEvent" else ()
        return {"skip": "neither a grade nor the use of a resource", "facts": facts}

    def _grade(self, event: dict[str, Any]) -> Row:
        attempt, score = event.get("object"), event.get("generated")
        # Open edX puts an attempt's fields among its extensions, and calls each problem an assessment.
        if is_openedx := bool(at(attempt, "extensions", "assignable") and not at(attempt, "assignable")):
            attempt = event["object"]["extensions"] | event["object"]
        score = at(score, "score") or score
        item, given, most = at(attempt, "assignable"), number_at(score, "scoreGiven"), number_at(score, "maxScore")
        given = number_at(score, "totalScore") if given is None else given
        most = number_at(item, "maxScore") if most is None else most
        kind = "AssessmentItem" if is_openedx else _word(at(item, "type") or at(item, "@type"))
        if kind not in ("", "AssessmentItem"):
            return {"skip": TOTAL}
        if given is None or not most:
            return {"skip": "no outcome"}
        # Only a question's attempt is part of another attempt.
        is_question = kind or at(attempt, "isPartOf")
        row = _attempt(attempt) | {
            "learner_id": _id(at(attempt, "assignee") or at(attempt, "actor")),
            "item_id": _id(item),
            "correct": min(max(given / most, 0), 1),
            "skip": None if is_question else UNKNOWN_KIND,
        }
        return row | {"course_id": _id(event.get("group") or at(attempt, "isPartOf"))} if is_openedx else row

    def resolved(self, facts: Facts, all_facts: Facts, file: LogFile, config: Config) -> Self:
        return replace(self, questions=frozenset(iri for fact, iri in all_facts if fact == QUESTION))

    def rows(self, batch: pa.Table, file: LogFile, config: Config) -> pa.Table:
        rows = super().rows(batch, file, config)
        return _with_questions_unskipped(rows, pc.is_in(column(rows, "item_id"), texts(self.questions)))

    @classmethod
    def combined(cls, rows: pa.Table) -> pa.Table:
        """Give each grade what it lacks from the response to the same attempt."""
        shared = ["learner_id", "item_id", "course_id", "timestamp", "duration"]
        responses = pa.table({name: column(rows, name) for name in ["event_id", *shared]})
        responses = responses.filter(pc.equal(column(rows, "skip"), RESPONSE))
        first = responses.group_by("event_id", use_threads=False).aggregate([(name, "min") for name in shared])
        own = first.take(pc.index_in(column(rows, "event_id"), first["event_id"], skip_nulls=True))
        filled = {name: pc.coalesce(column(rows, name), own[f"{name}_min"]) for name in shared}
        filled["timestamp"] = pc.coalesce(own["timestamp_min"], column(rows, "timestamp"))
        graded = column(rows, "event_id").filter(column(rows, "graded_at").is_valid())
        is_alone = pc.and_(
            pc.equal(column(rows, "skip"), RESPONSE), pc.invert(pc.is_in(column(rows, "event_id"), graded))
        )
        filled["skip"] = pc.coalesce(only(pa.scalar(UNGRADED), is_alone), column(rows, "skip"))
        return _with_questions_unskipped(with_columns(rows, **filled), own["event_id"].is_valid())

    def caveats(self, skipped: Mapping[str, int], *, is_first_run: bool) -> list[str]:
        mend = "If another run has read the other half, backfill their days from the logs of both"
        found = {
            UNGRADED: f"responses have no grade in this run, and give no time or duration to one. {mend}",
            UNKNOWN_KIND: f"grades were skipped, since nothing in this run shows them to be of questions. {mend}",
        }
        return [f"{skipped[reason]:,} {what}" for reason, what in found.items() if skipped[reason]]

    def mapping(self) -> Mapping[str, str]:
        return {
            "event_id": "the attempt's id; for a resource, the event's",
            "learner_id": "object.assignee of a GradeEvent; otherwise actor",
            "item_id": "object.assignable of a GradeEvent; otherwise object",
            "correct": "generated.scoreGiven / generated.maxScore",
            "timestamp": "the attempt's end, or else eventTime",
            "course_id": "group",
        }


def _word(term: str | None) -> str:
    return str(term or "").replace("#", "/").rpartition("/")[2]


def _id(entity: Any) -> Any:
    return entity.get("id") or entity.get("@id") if isinstance(entity, dict) else entity


def _question(entity: Any) -> list[tuple[str, str]]:
    return [(QUESTION, iri)] if isinstance(iri := _id(entity), str) else []


def _with_questions_unskipped(rows: pa.Table, is_question: pa.Array) -> pa.Table:
    """The rows, no longer skipping the grades of items that have turned out to be questions."""
    skip = column(rows, "skip")
    return with_columns(rows, skip=only(skip, pc.invert(pc.and_(pc.equal(skip, UNKNOWN_KIND), is_question))))


def _span(entity: Any) -> Row:
    start, end, duration = at(entity, "startedAtTime"), at(entity, "endedAtTime"), seconds(at(entity, "duration"))
    if duration is None and start and end:
        try:
            duration = (datetime.fromisoformat(end) - datetime.fromisoformat(start)).total_seconds()
        except (TypeError, ValueError):
            raise Invalid("startedAtTime or endedAtTime is not a time") from None
    return {name: value for name, value in [("timestamp", end), ("duration", duration)] if value is not None}


def _attempt(attempt: Any) -> Row:
    """An attempt's id, number, time and duration. Grading can come long after, so the time is the attempt's end."""
    return {"event_id": _id(attempt), "attempt": at(attempt, "count"), **_span(attempt)}
