"""Open edX tracking logs."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pipeline.reading.columns import PLAYER, REGRADE, RESENT
from pipeline.reading.formats.documents import DocumentReader, Invalid, Row, at, number_at, text_at

CHECKS = {"problem_check", "save_problem_check"}
# The grading system reports every kind of block that has a score, and the checked problems once more.
SUBMITTED = "edx.grades.problem.submitted"
REGRADES = {"edx.grades.problem.rescored", "edx.grades.problem.score_overridden"}
PLAYER_EVENTS = {f"{action}_video" for action in ("play", "pause", "seek", "stop", "complete")} | {
    f"edx.video.{action}" for action in ("played", "paused", "position.changed", "stopped", "completed")
}


@dataclass(frozen=True)
class OpenEdx(DocumentReader):
    name = "openedx"
    marks = (r'"event_source"\s*:\s*"', r'"context"\s*:\s*\{|"username"\s*:')
    each_record = r'"event_source"\s*:'

    def row(self, part: dict[str, Any]) -> Row:
        name, context = text_at(part, "name" if at(part, "name") else "event_type"), part.get("context")
        if name not in CHECKS | PLAYER_EVENTS | REGRADES | {SUBMITTED}:
            return {"skip": "neither an answer nor the use of a video"}
        if name in CHECKS and (part.get("event_source") or at(context, "event_source")) != "server":
            return {"skip": "the browser's copy of an answer"}
        # The number outlasts a change of name, and is there when the name is blank.
        learner = at(context, "user_id") or part.get("username") or at(context, "username")
        if name in REGRADES | {SUBMITTED}:  # The user of the request may be a grader.
            learner = _payload(part).get("user_id") or (learner if name == SUBMITTED else None)
        if not learner:
            return {"skip": "logged out"}
        event = _payload(part)
        common = {
            "learner_id": int(learner) if isinstance(learner, float) else learner,
            "course_id": at(context, "course_id")
            or (event.get("course_id") if name.startswith("edx.grades.") else None),
            "timestamp": _utc(text_at(part, "timestamp" if part.get("timestamp") and not part.get("time") else "time")),
        }
        if name in REGRADES:
            return common | _weighted(event, "new_weighted") | {"role": REGRADE, "graded_at": common["timestamp"]}
        if name == SUBMITTED:
            return common | _weighted(event, "weighted") | {"role": RESENT, "verb": name}
        if name in PLAYER_EVENTS:
            return common | {
                "item_id": _video(event.get("id") or event.get("module_id") or text_at({}, "event", "id")),
                "kind": "resource",
                "role": PLAYER,
            }

        if any(at(answer, "queuestate") for answer in (event.get("correct_map") or {}).values()):
            return {"skip": "waiting for an external grader"}
        if event.get("max_grade") == 0:
            return {"skip": "no outcome"}
        # `success` is true only if every part is, so the grade is the better measure.
        grade, most = number_at(event, "grade"), number_at(event, "max_grade")
        if (grade is None or not most) and "success" not in event:
            raise Invalid("event.grade and event.success are missing")
        return common | {
            "item_id": event.get("problem_id") or at(context, "module", "usage_key"),
            "correct": grade / most if grade is not None and most else event["success"],
            "attempt": event.get("attempts"),
            "verb": f"answered {event.get('attempts')}",
        }

    def mapping(self) -> Mapping[str, str]:
        return {
            "learner_id": "context.user_id, or else username",
            "item_id": "event.problem_id, or a video's event.id",
            "correct": "event.grade / event.max_grade of the server's problem_check, or event.weighted_earned",
            "timestamp": "time",
            "course_id": "context.course_id",
        }


def _payload(part: dict[str, Any]) -> dict[str, Any]:
    event = part.get("event", part.get("data"))
    with suppress(ValueError, RecursionError):
        event = json.loads(event) if isinstance(event, str) else event
    if not isinstance(event, dict):
        raise Invalid("event is missing or cut short")
    return event


def _weighted(event: dict[str, Any], prefix: str) -> Row:
    earned, possible = number_at(event, f"{prefix}_earned"), number_at(event, f"{prefix}_possible")
    if earned is None or not possible:
        return {"skip": "no outcome"}
    return {"item_id": event.get("problem_id"), "correct": min(max(earned / possible, 0), 1)}


def _utc(time: str) -> str:
    return time if time.endswith("Z") or "+" in time or "-" in time[10:] else f"{time}Z"


def _video(name: str) -> str:
    """The last part of a video's id. Browsers and the mobile apps spell the id differently, but end it alike."""
    return name.rpartition("+block@")[2].rpartition("/video/")[2].rpartition("-video-")[2]
