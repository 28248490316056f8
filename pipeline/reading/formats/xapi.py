"""xAPI 1.0.3 and 2.0 statements: one a line, in arrays, in `statements` pages, or as Learning Locker exports them."""

import hashlib
import re
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from pipeline.config import Config
from pipeline.reading.asking import quoted
from pipeline.reading.columns import LEGACY, PLAYER, RESENT, WITH_RESPONSE
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.formats.documents import TOTAL, DocumentReader, Invalid, Row, at, number_at, seconds, text_at
from pipeline.reading.typing.spellings import Facts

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
ANSWERING_VERBS = {"answered", "evaluated", "responded"}
JUDGING_VERBS = {
    "passed",
    "failed",
    "scored",
    "completed",
    "mastered",
    "graded",
    "submitted",
    "attempted",
    "interacted",
}
# With these, `success` says that the action worked, and not that an answer was right.
OTHER_VERBS = {
    "launched", "initialized", "started", "resumed", "suspended", "exited", "terminated", "abandoned", "waived",
    "registered", "logged-in", "logged-out", "loggedin", "loggedout", "commented", "asked", "shared", "preferred",
    "imported", "progressed",
}  # fmt: skip
QUIZZES = {"assessment", "quiz"}  # Authors give these types to single questions too.
QUESTIONS = {"cmi.interaction", "question", "interaction"}
CONTAINERS = {"assessment", "course", "module", "lesson", "objective", "quiz", "unit", "section"}
# These may be read as resources, but their results are totals too.
GRADED_WHOLES = {"attempt", "assignment", "school-assignment", "exam", "test", "questionset", "scorm", "review", "slot"}
H5P_SETS = re.compile(
    r"/H5P\.(QuestionSet|SingleChoiceSet|Column|CoursePresentation|Interactive(Video|Book)|BranchingScenario)-"
)
MOODLE_PAGE = re.compile(r"/(mod/\w+|course|grade)/[\w/]+\.php")
UNKNOWN_VERB = "unknown verb"  # the fact that only `success` made its statements answers
RAW = "raw score"  # the fact that an activity has scores with no maximum
WHOLE = "whole"  # the fact that an activity has questions as its parts
ATTEMPT = "http://id.tincanapi.com/extension/attempt-id"


@dataclass(frozen=True)
class Xapi(DocumentReader):
    name = "xapi"
    marks = (r'"verb"\s*:\s*\{|"statements"\s*:\s*\[',)
    telling = r'"(parent|grouping|success|raw)"'
    each_record = r'"verb"\s*:'

    ignored: frozenset[str] = frozenset()  # verbs
    max_score: float | None = None  # of raw scores that state none
    unknown_verbs: tuple[str, ...] = ()
    unscaled: tuple[str, ...] = ()  # the activities with such scores

    @classmethod
    def for_file(cls, sample: FileSample, config: Config) -> Self:
        ignored = frozenset(map(_word, config.input.ignore or ()))
        return replace(super().for_file(sample, config), ignored=ignored, max_score=config.input.max_score)

    def resolved(self, facts: Facts, all_facts: Facts, file: LogFile, config: Config) -> Self:
        verbs = sorted(verb for fact, verb in facts if fact == UNKNOWN_VERB)
        unscaled = sorted(item for fact, item in facts if fact == RAW and (WHOLE, item) not in all_facts)
        return replace(self, unknown_verbs=tuple(verbs), unscaled=tuple(unscaled))

    def remarks(self, *, has_tags: bool) -> list[str]:
        remark = (
            f"statements with the verbs {quoted(self.unknown_verbs)} are read as answers, since they have `success`"
        )
        found = [f"{remark}. List any that are not in input.ignore"] if self.unknown_verbs else []
        fate = (
            f"are out of input.max_score, {self.max_score:g}" if self.max_score else "are skipped. See input.max_score"
        )
        if self.unscaled:
            found.append(f"raw scores of {quoted(self.unscaled)} state no maximum, and {fate}")
        return found

    def parts(self, document: Any) -> Iterable[Any]:
        if isinstance(edges := at(document, "edges"), list):
            return [at(edge, "node") for edge in edges]
        return statements if isinstance(statements := at(document, "statements"), list) else [document]

    def row(self, part: dict[str, Any]) -> Row:
        if isinstance(statement := at(part, "statement"), dict):  # Learning Locker's record around it
            if part.get("voided") is True:
                return {"skip": "voided", "voids": text_at(statement, "id").lower()}
            part = statement
        verb, target = _word(text_at(part, "verb", "id")), part.get("object")
        if not isinstance(target, dict):
            raise Invalid("object is missing")
        if verb == "voided":
            return {"skip": "voids another statement", "voids": text_at(part, "object", "id").lower()}
        if verb in self.ignored:
            return {"skip": "its verb is in input.ignore"}
        if at(part, "actor", "objectType") == "Group":
            return {"skip": "the actor is a group"}
        object_type, activity = target.get("objectType", "Activity"), _word(at(target, "definition", "type"))
        if activity in QUIZZES and verb in ANSWERING_VERBS and at(part, "result", "response") is not None:
            activity = "question"
        if object_type == "GroupActivity" or activity in CONTAINERS:
            return {"skip": TOTAL}
        if object_type != "Activity":
            return {"skip": "not about an activity"}

        if activity in MEDIA or "/video/" in part["verb"]["id"]:
            is_use = verb in PLAYER_VERBS | READING_VERBS
            return (
                _event(part) | {"kind": "resource", "role": PLAYER} if is_use else {"skip": "a player setting or load"}
            )
        score = _score(part)
        if score is not None and not _is_total(part, verb, activity):
            is_evident = activity in QUESTIONS or any(at(part, "result", name) for name in ("response", "score"))
            if verb in OTHER_VERBS and at(part, "result", "response") is None:
                return {"skip": "a launch, a comment or the like"}
            if is_evident or verb in ANSWERING_VERBS | JUDGING_VERBS:
                return _answer(part, verb, score)
            if verb not in READING_VERBS:
                return _answer(part, verb, score) | {"facts": [*_wholes(part), (UNKNOWN_VERB, verb)]}
        if verb in READING_VERBS:
            return _event(part) | {"kind": "resource"}
        raw = number_at(part, "result", "score", "raw")
        if score is None and raw is not None and verb in ANSWERING_VERBS | JUDGING_VERBS:
            return self._of_raw_score(part, verb, activity, raw)
        return {
            "skip": "no outcome" if score is None else TOTAL,
            "facts": _wholes(part) if verb in ANSWERING_VERBS else (),
        }

    def _of_raw_score(self, statement: dict[str, Any], verb: str, activity: str, raw: float) -> Row:
        facts = _wholes(statement) if verb in ANSWERING_VERBS else []
        skipped: Row = {"skip": "a raw score with no max", "facts": facts}
        if _is_total(statement, verb, activity) or number_at(statement, "result", "score", "max") is not None:
            return skipped
        row = _answer(statement, verb, raw / self.max_score) if self.max_score else skipped
        return row | {"facts": [*row["facts"], (RAW, str(at(statement, "object", "id")))]}

    @classmethod
    def learner_ids(cls, given: str) -> Iterable[str]:
        if re.fullmatch("[0-9A-Fa-f]{40}", given):
            return [_learner({"actor": {"mbox_sha1sum": given}})]
        address = given.removeprefix("mailto:")
        mailboxes = [address, f"mailto:{address}"] if re.fullmatch(r"[^\s/@]+@[^\s/@]+", address) else []
        return [*mailboxes, *(_learner({"actor": {"mbox": mailbox}}) for mailbox in mailboxes)]

    @classmethod
    def learners_in(cls, text: str) -> Iterable[str]:
        for account in re.findall(r'"account"\s*:\s*\{([^{}]*)', text.replace("\\/", "/")):
            if (fields := dict(re.findall(r'"(homePage|name)"\s*:\s*"?([^",]+)', account))).get("name"):
                yield _learner({"actor": {"account": fields}})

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


def _word(iri: Any) -> str:
    return str(iri or "").rstrip("/").replace("#", "/").rpartition("/")[2].lower()


def _event(statement: dict[str, Any]) -> Row:
    related = _related(statement, "parent", "grouping", "category", "other")
    return {
        "event_id": text_at(statement, "id").lower() if statement.get("id") else None,
        "learner_id": _learner(statement),
        "item_id": at(statement, "object", "id"),
        "timestamp": statement.get("timestamp") or statement.get("stored") or text_at(statement, "timestamp"),
        "duration": seconds(at(statement, "result", "duration")),
        "course_id": next((iri for iri, kind in related if kind == "course"), None),
        "skills": "|".join(iri for iri, kind in related if kind in ("objective", "skill", "competency")),
    }


def _answer(statement: dict[str, Any], verb: str, score: float) -> Row:
    attempt = at(statement, "object", "definition", "extensions", ATTEMPT)
    row = _event(statement) | {"correct": score, "attempt": attempt, "facts": _wholes(statement)}
    row |= {"verb": f"answered {attempt}"} if verb in ANSWERING_VERBS else {"verb": verb, "role": RESENT}
    if row["event_id"]:
        row["repeat"] = attempt
        if (response := at(statement, "result", "response")) is not None:
            row["verb"] += f"{WITH_RESPONSE}{zlib.crc32(str(response).encode(errors='replace')):08x}"
    scaled = number_at(statement, "result", "score", "scaled")
    if scaled is not None and not isinstance(at(statement, "result", "success"), bool):
        # The first release went by `scaled`.
        then = row | {"correct": max(scaled, 0.0)}
        row |= {"has_legacy": "", **{kept: then.get(name) for name, kept in LEGACY.items()}}
    return row


def _is_total(statement: dict[str, Any], verb: str, activity: str) -> bool:
    """Whether the statement itself shows that its result is of a whole quiz.

    Its parts may show that too: see `_wholes`.
    """
    target, interaction = statement["object"], at(statement, "object", "definition", "interactionType")
    # H5P names the library of a set in its parts' statements too, but gives those a kind of interaction.
    is_h5p_set = any(H5P_SETS.search(iri) for iri, _ in _related(statement, "category"))
    if interaction == "compound" or (is_h5p_set and not interaction and verb not in ANSWERING_VERBS):
        return True
    if interaction or activity in QUESTIONS:
        return False
    if activity in GRADED_WHOLES:
        return True
    is_completion = verb == "completed" and bool(activity) and at(statement, "result", "score") is None
    return verb not in ANSWERING_VERBS and (is_completion or bool(MOODLE_PAGE.search(str(target.get("id")))))


def _wholes(answer: dict[str, Any]) -> list[tuple[str, str]]:
    """Facts that name the activities that an answer is part of.

    These are no questions, whatever type they carry. Those whose type says so need no fact.
    """
    own, evident = at(answer, "object", "id"), (CONTAINERS | GRADED_WHOLES) - QUIZZES
    return [(WHOLE, iri) for iri, kind in _related(answer, "parent", "grouping") if iri != own and kind not in evident]


def _learner(statement: dict[str, Any]) -> str:
    actor = statement.get("actor")
    if account := at(actor, "account"):
        if (name := at(account, "name")) in (None, ""):
            raise Invalid("actor.account.name is missing")
        # A name is unique only within its home page. H5P by itself gives none.
        return str(name) if (home := account.get("homePage")) is None else f"{str(home).rstrip('/')}#{name}"
    if at(actor, "mbox"):
        # Hashed as the specification does, so that an address and its hash are one learner.
        name, _, domain = text_at(statement, "actor", "mbox").rpartition("@")
        return "sha1:" + hashlib.sha1(f"{name}@{domain.lower()}".encode(), usedforsecurity=False).hexdigest()
    if at(actor, "mbox_sha1sum"):
        return f"sha1:{text_at(statement, 'actor', 'mbox_sha1sum').lower()}"
    if not at(actor, "openid"):
        raise Invalid("actor has no account, mbox, mbox_sha1sum or openid")
    return text_at(statement, "actor", "openid")


def _related(statement: dict[str, Any], *relations: str) -> list[tuple[str, str]]:
    """The id and the type of each context activity that has an id."""
    listed = (at(statement, "context", "contextActivities", relation) for relation in relations)
    activities = [one for some in listed for one in (some if isinstance(some, list) else [some])]
    return [(iri, _word(at(one, "definition", "type"))) for one in activities if isinstance(iri := at(one, "id"), str)]


def _score(statement: dict[str, Any]) -> float | None:
    """The statement's score as a share, or None.

    Completion is not correctness, and a missing success is not a failure.
    """
    if isinstance(success := at(statement, "result", "success"), bool):
        return float(success)
    if success in ("true", "false"):  # Some stores put it in quotes.
        return float(success == "true")
    scaled, raw, least, most = (
        number_at(statement, "result", "score", name) for name in ("scaled", "raw", "min", "max")
    )
    # The bounds come before `scaled`, which Moodle spreads from -1 to 1.
    if raw is not None and most is not None and most != (least or 0):
        share = (raw - (least or 0)) / (most - (least or 0))
        if scaled is None or (least is not None and 0 <= share <= 1):
            return share
    # Some senders quote their booleans.
    return {"true": 1.0, "false": 0.0}.get(str(success).lower()) if scaled is None else max(scaled, 0.0)
