"""xAPI 1.0.3 and 2.0 statements: one a line, in arrays, or in `statements` pages."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.ingest.columns import PLAYER
from pipeline.ingest.files import LogFile
from pipeline.ingest.readers.documents import DocumentReader, Row, at, seconds

# Verbs and activity types go by the last word of their IRIs, on which the vocabularies agree.
PLAYER_VERBS = {
    "played",
    "paused",
    "seeked",
    "resumed",
    "completed",
    "terminated",
    "watched",
    "listened",
    "play",
    "watch",
}
READING_VERBS = {"experienced", "viewed", "read", "view", "opened", "accessed"}
MEDIA = {"video", "audio", "media"}
CONTAINERS = {"assessment", "course", "module", "lesson", "objective", "quiz", "unit", "section"}
ATTEMPT = "http://id.tincanapi.com/extension/attempt-id"


@dataclass(frozen=True)
class Xapi(DocumentReader):
    name = "xapi"
    marks = (r'"verb"\s*:\s*\{|"statements"\s*:\s*\[',)

    def parts(self, document: Any) -> Iterable[Any]:
        return statements if isinstance(statements := at(document, "statements"), list) else [document]

    def row(self, part: dict[str, Any]) -> Row:
        verb, target = _word(part["verb"]["id"]), part["object"]
        if verb == "voided":
            return {"skip": "voids another statement", "voids": target["id"].lower()}
        if at(part, "actor", "objectType") == "Group":
            return {"skip": "the actor is a group"}
        object_type, activity = target.get("objectType", "Activity"), _word(at(target, "definition", "type"))
        if object_type == "GroupActivity" or activity in CONTAINERS:
            return {"skip": "about a whole assessment or course"}
        if object_type != "Activity":
            return {"skip": "not about an activity"}

        related = list(_related(part))
        common = {
            "event_id": part["id"].lower() if part.get("id") else None,
            "learner_id": _learner(part["actor"]),
            "item_id": target.get("id"),
            "timestamp": part.get("timestamp") or part.get("stored") or "missing",
            "duration": seconds(at(part, "result", "duration")),
            "course_id": next((iri for iri, kind in related if kind == "course"), None),
            "skills": "|".join(iri for iri, kind in related if kind in ("objective", "skill", "competency")),
        }
        if activity in MEDIA or "/video/" in part["verb"]["id"]:
            is_use = verb in PLAYER_VERBS | READING_VERBS
            return common | {"kind": "resource", "role": PLAYER} if is_use else {"skip": "a player setting or load"}
        if (score := _score(part.get("result"))) is not None:
            return common | {"correct": score, "attempt": at(target, "definition", "extensions", ATTEMPT)}
        if verb in READING_VERBS:
            return common | {"kind": "resource"}
        return {"skip": "no outcome"}

    def read(self, spark: SparkSession, files: Sequence[LogFile], config: Config) -> DataFrame:
        """Some bridges repeat one result under two verbs. The copies take one id, and count as duplicates."""
        # Every other row gets a window of its own, so that they do not all meet in one task.
        alone = F.when(F.col("correct").isNull(), F.struct("source", "place"))
        result = Window.partitionBy(alone, "learner_id", "course_id", "item_id", "timestamp", "correct", "attempt")
        shared_id = F.when(F.col("correct").isNull(), F.col("event_id")).otherwise(F.min("event_id").over(result))
        return super().read(spark, files, config).withColumn("event_id", shared_id)

    def mapping(self) -> Mapping[str, str]:
        return {
            "event_id": "id",
            "learner_id": "actor's account, mbox, mbox_sha1sum or openid",
            "item_id": "object.id",
            "correct": "result.success, or else result.score",
            "timestamp": "timestamp, or else stored",
            "duration": "result.duration",
            "course_id": "the context activity of type course",
            "skills": "the context activities of type objective",
        }


def _word(iri: str | None) -> str:
    return (iri or "").rstrip("/").replace("#", "/").rpartition("/")[2].lower()


def _learner(actor: dict[str, Any]) -> str | None:
    if account := actor.get("account"):
        return f"{account['homePage'].rstrip('/')}#{account['name']}"  # A name is unique only within its home page.
    if mbox := actor.get("mbox"):
        # Hashed as the specification does, so that an address and its hash are one learner.
        name, _, domain = mbox.rpartition("@")
        return "sha1:" + hashlib.sha1(f"{name}@{domain.lower()}".encode(), usedforsecurity=False).hexdigest()
    return f"sha1:{digest.lower()}" if (digest := actor.get("mbox_sha1sum")) else actor.get("openid")


def _related(statement: dict[str, Any]) -> Iterable[tuple[str, str]]:
    for relation in ("parent", "grouping", "category", "other"):
        activities = at(statement, "context", "contextActivities", relation) or []
        for activity in activities if isinstance(activities, list) else [activities]:
            yield activity["id"], _word(at(activity, "definition", "type"))


def _score(result: Any) -> float | None:
    """Completion is not correctness, and a missing success is not a failure."""
    if isinstance(success := at(result, "success"), bool):
        return float(success)
    scaled, raw, least, most = (at(result, "score", name) for name in ("scaled", "raw", "min", "max"))
    if scaled is not None:
        return max(float(scaled), 0.0)
    if raw is None or most is None:
        return None
    span = float(most) - float(least or 0)
    return (float(raw) - float(least or 0)) / span if span else None
