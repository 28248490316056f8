"""Open edX tracking logs."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pipeline.ingest.columns import PLAYER
from pipeline.ingest.readers.documents import DocumentReader, Row, at

CHECKS = {"problem_check", "save_problem_check"}
PLAYER_EVENTS = {f"{action}_video" for action in ("play", "pause", "seek", "stop", "complete")} | {
    f"edx.video.{action}" for action in ("played", "paused", "position.changed", "stopped", "completed")
}


@dataclass(frozen=True)
class OpenEdx(DocumentReader):
    name = "openedx"
    marks = (r'"event_source"\s*:\s*"', r'"context"\s*:\s*\{|"username"\s*:')

    def row(self, part: dict[str, Any]) -> Row:
        name, context = part.get("name") or part["event_type"], part.get("context")
        if name not in CHECKS and name not in PLAYER_EVENTS:
            return {"skip": "neither an answer nor the use of a video"}
        if name in CHECKS and (part.get("event_source") or at(context, "event_source")) != "server":
            return {"skip": "the browser's copy of an answer"}
        # The number outlasts a change of name, and is there when the name is blank.
        learner = at(context, "user_id") or part.get("username") or at(context, "username")
        if not learner:
            return {"skip": "logged out"}
        event: Any = part.get("event", part.get("data"))
        event = json.loads(event) if isinstance(event, str) else event
        common = {
            "learner_id": int(learner) if isinstance(learner, float) else learner,
            "course_id": at(context, "course_id"),
            "timestamp": _utc(part.get("time") or part["timestamp"]),
        }
        if name in PLAYER_EVENTS:
            return common | {
                "item_id": _video(event.get("id") or event["module_id"]),
                "kind": "resource",
                "role": PLAYER,
            }

        if any(at(answer, "queuestate") for answer in (event.get("correct_map") or {}).values()):
            return {"skip": "waiting for an external grader"}
        if event.get("max_grade") == 0:
            return {"skip": "no outcome"}
        # `success` is true only if every part is, so the grade is the better measure.
        is_graded = event.get("grade") is not None and event.get("max_grade")
        return common | {
            "item_id": event.get("problem_id") or at(context, "module", "usage_key"),
            "correct": float(event["grade"]) / float(event["max_grade"]) if is_graded else event["success"],
            "attempt": event.get("attempts"),
        }

    def mapping(self) -> Mapping[str, str]:
        return {
            "learner_id": "context.user_id, or else username",
            "item_id": "event.problem_id, or a video's event.id",
            "correct": "event.grade / event.max_grade of the server's problem_check",
            "timestamp": "time",
            "course_id": "context.course_id",
        }


def _utc(time: str) -> str:
    return time if time.endswith("Z") or "+" in time or "-" in time[10:] else f"{time}Z"


def _video(name: str) -> str:
    """Browsers and the mobile apps spell a video's id differently, but end it alike."""
    return name.rpartition("+block@")[2].rpartition("/video/")[2].rpartition("-video-")[2]
