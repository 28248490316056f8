"""Columns that several tables share."""

import pyarrow as pa

from pipeline.warehouse.tables.declaration import (
    COUNT,
    DATE,
    FLAG,
    NUMBER,
    TEXT,
    TIME,
    Columns,
)

COURSE: Columns = {"course_id": (TEXT, "The course's id; `default` where the log names none.")}
TRACK: Columns = {
    "learner_id": (TEXT, "The learner's id as the log gives it, or its pseudonym if `privacy.pseudonyms` is on."),
    **COURSE,
}
EVENT_ID: Columns = {"event_id": (TEXT, "The event's id: the log's own, or else a digest of the row's content.")}
ITEM_ID: Columns = {"item_id": (TEXT, "The id of the question or resource.")}
KIND: Columns = {
    "kind": (TEXT, "What happened: `answer`, `resource` (a use of one) or `recommendation` (one was shown).")
}
CORRECT: Columns = {
    "correct": (
        pa.int32(),
        "1 for a right answer and 0 for a wrong one; null for an ungraded answer or any other event.",
    )
}
ORDER: Columns = {
    "order": (COUNT, "The log's own order column. In a log with neither that nor times, the order of files and rows.")
}
SKILLS: Columns = {"skills": (TEXT, "The item's skill tags, sorted and joined by a vertical bar; null if it has none.")}
WORDING: Columns = {
    "title": (TEXT, "The item's title, from the catalog."),
    "text": (TEXT, "The item's wording, from the catalog."),
}
SESSION_ID: Columns = {"session_id": (TEXT, "The session's id, which is the key of `sessions`.")}
MODEL_ID: Columns = {
    "model_id": (TEXT, "The id of the fit that made this row. A night's update of the model keeps this id.")
}
NEW_LEARNER: Columns = {
    "new_learner": (FLAG, "Whether the model was fitted without any of this learner's events in the course.")
}
NEW_ITEM: Columns = {
    "new_item": (
        FLAG,
        "Whether the model has yet to learn of this item from the log, and so uses its prior or its anchor.",
    )
}
WHEN: Columns = {
    "position": (COUNT, "The event's place, from 1, among the learner's events in the course."),
    "timestamp": (TIME, "When the event happened; null in a log without times."),
}
KNOWLEDGE: Columns = {
    "concept": (TEXT, "A skill tag, the untagged questions together, or a concept that the model formed."),
    "mean": (NUMBER, "Estimated knowledge, on the model's scale. Higher is better."),
    "sd": (NUMBER, "The standard deviation of `mean`. Higher is less sure."),
    "p_correct": (
        NUMBER,
        "The chance of getting a new question of the concept's mean difficulty right, at that moment. "
        "Prefer `expected_score`.",
    ),
    "expected_score": (
        NUMBER,
        "The share that the learner would get right at their next visit, on a quiz drawn from the concept's "
        "questions. The quiz is the same for every learner. This is the figure to act on.",
    ),
}
DAY: Columns = {"day": (DATE, "The calendar day, in `input.time_zone`.")}
WORK: Columns = {
    "active_seconds": (NUMBER, "Seconds spent on answers and resources, with idle gaps capped."),
    "answers": (COUNT, "The number of answers."),
    "correct_answers": (COUNT, "The number of right answers."),
    "resources": (COUNT, "The number of uses of resources."),
}
FOLLOWED_SECONDS: Columns = {"followed_seconds": (NUMBER, "Active seconds spent on the items that were recommended.")}
ENGAGEMENT: Columns = {
    **WORK,
    "sessions": (COUNT, "The number of sessions with an answer or a use of a resource in this period."),
    "episodes": (COUNT, "The number of episodes of work, which are rows of `episodes`."),
    "recommendations": (COUNT, "The number of recommendations that the log shows as given in this period."),
    "followed": (COUNT, "The number of recommendations whose item the learner then opened."),
    "passed_over": (COUNT, "The number of recommendations after which the learner did other work instead."),
    **FOLLOWED_SECONDS,
}

GRADE: Columns = {
    "score": (NUMBER, "The share of the marks, from which `correct` is decided; null for events from before format 3."),
    "graded_at": (TIME, "When this grade was given, where the platform can grade an attempt again; otherwise null."),
}
DURATION: Columns = {"duration": (NUMBER, "Seconds spent on the item; null if unknown or impossible.")}
ORIGIN: Columns = {
    "source": (COUNT, "Its file's number in `sources`; null for a row from before format 4."),
    "arrival": (COUNT, "It grows with each run, and with each file of a run."),
    "block": (COUNT, "With `row`, its place in the file, where that could matter."),
    "row": (COUNT, "With `block`, its place in the file, where that could matter."),
    "role": (TEXT, "For a row that bears on others: `echo` (a result that may be resent), `player` or `regrade`."),
    "verb": (TEXT, "What the result was sent as."),
    "has_own_id": (FLAG, "Whether the log gave its `event_id`."),
    "corrects": (FLAG, "Whether it takes the place of earlier rows with its id."),
    "is_of_table": (FLAG, "Whether a Delta table holds it, and may withdraw it."),
    "is_mended": (FLAG, "Whether its id is the one that an earlier reader derived."),
    "is_taken": (FLAG, "Whether its id belongs to another learner."),
    "is_rejected": (FLAG, "Whether `rejects` has it, since its id belongs to another learner or item."),
}
