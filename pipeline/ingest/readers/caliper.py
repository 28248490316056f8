"""Caliper 1.1 and 1.2 events, bare or in envelopes. Any entity may be an object or just its IRI."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.ingest.columns import PLAYER
from pipeline.ingest.files import LogFile
from pipeline.ingest.readers.documents import DocumentReader, Row, at, seconds

PLAYER_ACTIONS = {"Started", "Paused", "Resumed", "Restarted", "Ended", "JumpedTo", "ForwardedTo", "Rewound"}
NOT_RESOURCES = {"Assessment", "AssessmentItem", "Questionnaire", "QuestionnaireItem"}
RESPONSE = "a response, whose outcome is in its grade"
UNKNOWN_KIND = "a grade of what may be a question or a whole assessment"
DESCRIPTION = "describes an entity"


@dataclass(frozen=True)
class Caliper(DocumentReader):
    name = "caliper"
    marks = (r'imsglobal\.org\\?/ctx\\?/caliper|"eventTime"\s*:(?s:.*)"action"\s*:\s*"[A-Z]',)

    def parts(self, document: Any) -> Iterable[Any]:
        """An envelope's events refer by id to entities that are described beside them."""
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
        event, action, target = _word(part.get("type") or part["@type"]), _word(part.get("action")), part.get("object")
        if not action:
            return {"skip": DESCRIPTION, "item_id": _id(part) if event == "AssessmentItem" else None}
        common = {"learner_id": _id(part.get("actor")), "item_id": _id(target), "course_id": _id(part.get("group"))}
        common |= {"event_id": part.get("id"), "timestamp": part["eventTime"]}
        if event in ("GradeEvent", "OutcomeEvent") and action == "Graded":
            return common | _attempt(target) | _grade(target, part.get("generated"))
        if event == "AssessmentItemEvent" and action == "Completed":
            response = part.get("generated")
            attempt = _attempt(at(response, "attempt"))
            return (
                common
                | attempt
                | {name: value for name, value in _span(response).items() if name not in attempt}
                | {"skip": RESPONSE}
            )
        if event == "MediaEvent":
            is_use = action in PLAYER_ACTIONS
            return common | {"kind": "resource", "role": PLAYER} if is_use else {"skip": "a player setting or load"}
        if event in ("ViewEvent", "ReadingEvent") and action == "Viewed" and at(target, "type") not in NOT_RESOURCES:
            return common | {"kind": "resource"}
        return {
            "skip": "neither a grade nor the use of a resource",
            "item_id": _id(target) if event == "AssessmentItemEvent" else None,
        }

    def read(self, spark: SparkSession, files: Sequence[LogFile], config: Config) -> DataFrame:
        """A grade takes what it lacks from the response to the same attempt, and from what is said of its item."""
        rows, skip = super().read(spark, files, config), F.col("skip")
        attempt = Window.partitionBy("event_id", F.when(F.col("event_id").isNull(), F.struct("source", "place")))
        answered = {
            name: F.min(F.when(skip == RESPONSE, F.col(name))).over(attempt)
            for name in ["learner_id", "item_id", "course_id", "timestamp", "duration"]
        }
        joined = rows.withColumns(
            {
                name: F.coalesce(found, name) if name == "timestamp" else F.coalesce(name, found)
                for name, found in answered.items()
            }
        )
        questions = (
            rows.where(skip.isNotNull() & (skip != UNKNOWN_KIND))
            .select("item_id", F.lit(True).alias("is_question"))
            .distinct()
        )
        is_settled = (skip == UNKNOWN_KIND) & F.col("is_question")
        return (
            joined.join(questions, "item_id", "left")
            .withColumn("skip", F.when(is_settled, None).otherwise(skip))
            .select(rows.columns)
        )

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
    return (term or "").replace("#", "/").rpartition("/")[2]


def _id(entity: Any) -> Any:
    return entity.get("id") or entity.get("@id") if isinstance(entity, dict) else entity


def _span(entity: Any) -> Row:
    start, end, duration = at(entity, "startedAtTime"), at(entity, "endedAtTime"), seconds(at(entity, "duration"))
    if duration is None and start and end:
        duration = (datetime.fromisoformat(end) - datetime.fromisoformat(start)).total_seconds()
    return {name: value for name, value in [("timestamp", end), ("duration", duration)] if value is not None}


def _attempt(attempt: Any) -> Row:
    """Grading can come long after, so an answer's time is its attempt's end."""
    return {"event_id": _id(attempt), "attempt": at(attempt, "count"), **_span(attempt)}


def _grade(attempt: Any, score: Any) -> Row:
    item, given, most = at(attempt, "assignable"), at(score, "scoreGiven"), at(score, "maxScore")
    if given is None:
        given = at(score, "totalScore")
    most = at(item, "maxScore") if most is None else most
    kind = _word(at(item, "type") or at(item, "@type"))
    row = {"learner_id": _id(at(attempt, "assignee") or at(attempt, "actor")), "item_id": _id(item)}
    if kind not in ("", "AssessmentItem"):
        return {"skip": "about a whole assessment or course"}
    if given is None or not most:
        return {"skip": "no outcome"}
    # Only a question's attempt is part of another attempt.
    is_question = kind or at(attempt, "isPartOf")
    return row | {"correct": min(max(float(given) / float(most), 0), 1), "skip": None if is_question else UNKNOWN_KIND}
