"""Every table, declared once with all that the rest needs to know of it. docs/tables.md is written from this file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

import pyarrow as pa

TEXT, COUNT, NUMBER, FLAG, TIME = pa.string(), pa.int64(), pa.float64(), pa.bool_(), pa.timestamp("us", "UTC")
TEXTS, NUMBERS = pa.list_(pa.field("element", TEXT)), pa.list_(pa.field("element", NUMBER))
DATE, CODED_TEXT = pa.date32(), pa.dictionary(pa.int32(), TEXT)
SQL_TYPES = {
    TEXT: "TEXT",
    COUNT: "BIGINT",
    pa.int32(): "INTEGER",
    NUMBER: "DOUBLE PRECISION",
    FLAG: "BOOLEAN",
    TIME: "TIMESTAMPTZ",
    DATE: "DATE",
    TEXTS: "TEXT[]",
    NUMBERS: "DOUBLE PRECISION[]",
}

Columns = dict[str, tuple[pa.DataType, str]]


class Filled(Enum):
    """Which step writes a table. It takes the rows that it is handed under the table's name."""

    TRACE_HISTORY = auto()  # by `analytics.tracks.track_rows`; a night adds rows for its new events
    TRACE_LATEST = auto()  # by the same; a night replaces the rows of each learner who has new events
    ENGAGEMENT = auto()  # by `analytics.engagement.engagement_rows`; a night replaces the weeks that it touches
    OTHERWISE = auto()  # by a step that names the table


@dataclass(frozen=True)
class Table:
    name: str
    row: str  # what one row is
    key: tuple[str, ...]
    columns: Columns
    internal: bool = False  # the pipeline's own bookkeeping, which may change between releases
    filled: Filled = Filled.OTHERWISE
    # A large load keeps rows that are old by this column in files of their own, which later nights need not open.
    time_column: str | None = None
    # The warehouse format that added each later column. A user's suite sees one only if it names it.
    added_in: Mapping[str, int] = field(default_factory=dict)
    # Added columns that a trace never leaves null. A null shows old rows, so every learner is traced again.
    retrace_if_null: tuple[str, ...] = ()
    # Columns of numbers that shrink well in Parquet: those with few values, and those that rise from row to row.
    few_values: tuple[str, ...] = ()
    rising: tuple[str, ...] = ()
    bucketed: bool = False  # whether it is laid out in buckets although it has no `learner_id`

    @property
    def is_bucketed(self) -> bool:
        return self.bucketed or "learner_id" in self.columns

    @property
    def folder(self) -> str:
        return f"internal/{self.name}" if self.internal else self.name

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema((name, kind) for name, (kind, _) in self.columns.items())

    @cached_property
    def coded_schema(self) -> pa.Schema:
        """With each text held once, as in the files, unless no two rows can share it."""
        is_coded = {column.name: column.type == TEXT and (column.name,) != self.key for column in self.schema}
        return pa.schema(column.with_type(CODED_TEXT) if is_coded[column.name] else column for column in self.schema)


COURSE: Columns = {"course_id": (TEXT, "The course; `default` where the log names none.")}
TRACK: Columns = {"learner_id": (TEXT, "The learner."), **COURSE}
EVENT_ID: Columns = {"event_id": (TEXT, "The log's own id, or else a digest of the row's content.")}
ITEM_ID: Columns = {"item_id": (TEXT, "The question or resource.")}
KIND: Columns = {"kind": (TEXT, "`answer`, `resource` or `recommendation`.")}
CORRECT: Columns = {"correct": (pa.int32(), "1 or 0 for a graded answer; otherwise null.")}
ORDER: Columns = {"order": (COUNT, "The log's own order, or file order where it has neither that nor times.")}
SKILLS: Columns = {"skills": (TEXT, "The item's tags, sorted and joined by a vertical bar.")}
WORDING: Columns = {"title": (TEXT, "From the catalog."), "text": (TEXT, "From the catalog.")}
SESSION_ID: Columns = {"session_id": (TEXT, "The session.")}
MODEL_ID: Columns = {"model_id": (TEXT, "The fit that made this row. A night's update of the model keeps this id.")}
NEW_LEARNER: Columns = {"new_learner": (FLAG, "The model was fitted without this learner.")}
NEW_ITEM: Columns = {
    "new_item": (FLAG, "The model has learnt nothing of this item from the log, and uses the prior or its anchor.")
}
WHEN: Columns = {
    "position": (COUNT, "The event's place, from 1, among the learner's events in the course."),
    "timestamp": (TIME, "When the event happened; null in a log without times."),
}
KNOWLEDGE: Columns = {
    "concept": (TEXT, "A skill tag, or a concept that the model formed."),
    "mean": (NUMBER, "Estimated knowledge, on the model's scale. Higher is better."),
    "sd": (NUMBER, "The standard deviation of that estimate."),
    "p_correct": (NUMBER, "The chance of getting a new question of the concept's mean difficulty right."),
    "expected_score": (
        NUMBER,
        "The share that the learner would get right at their next visit, on a quiz drawn from the concept's "
        "questions. The quiz is the same for every learner. This is the figure to act on.",
    ),
}
DAY: Columns = {"day": (DATE, "In `input.time_zone`.")}
WORK: Columns = {
    "active_seconds": (NUMBER, "Time at work, with idle gaps capped."),
    "answers": (COUNT, "Answers."),
    "correct_answers": (COUNT, "Right answers."),
    "resources": (COUNT, "Uses of resources."),
}
FOLLOWED_SECONDS: Columns = {"followed_seconds": (NUMBER, "Active time on what was recommended.")}
ENGAGEMENT: Columns = {
    **WORK,
    "sessions": (COUNT, "Sessions with any work in this period."),
    "episodes": (COUNT, "Episodes of work."),
    "recommendations": (COUNT, "Recommendations that the log shows as given in this period."),
    "followed": (COUNT, "Those that were followed."),
    "passed_over": (COUNT, "Those that were passed over. The rest count neither way."),
    **FOLLOWED_SECONDS,
}

GRADE: Columns = {
    "score": (NUMBER, "The share of the marks, before the threshold; null for events from before format 3."),
    "graded_at": (TIME, "When the grade that stands was given, where the platform can grade an attempt again."),
}
DURATION: Columns = {"duration": (NUMBER, "Seconds spent; null if unknown or impossible.")}
ORIGIN: Columns = {
    "source": (COUNT, "Its file's number in `sources`; null for a row from before format 4."),
    "arrival": (COUNT, "It grows with each run, and with each file of a run."),
    "block": (COUNT, "With `row`, its place in the file, where that could matter."),
    "row": (COUNT, "See `block`."),
    "role": (TEXT, "`echo`, `player` or `regrade`, for a row that bears on others."),
    "verb": (TEXT, "What the result was sent as."),
    "has_own_id": (FLAG, "Whether the log gave its `event_id`."),
    "corrects": (FLAG, "Whether it takes the place of earlier rows with its id."),
    "is_of_table": (FLAG, "Whether a Delta table holds it, and may withdraw it."),
    "is_mended": (FLAG, "Whether its id is the one that an earlier reader derived."),
    "is_taken": (FLAG, "Whether its id belongs to another learner."),
    "is_rejected": (FLAG, "Whether `rejects` has it, since its id belongs to another learner or item."),
}

_TABLES = [
    Table(
        "events",
        "a clean event",
        ("event_id",),
        {
            **EVENT_ID,
            **TRACK,
            **ITEM_ID,
            **KIND,
            **CORRECT,
            **WHEN,
            **ORDER,
            **DURATION,
            **SKILLS,
            **SESSION_ID,
            **GRADE,
        },
        time_column="timestamp",
        added_in={"score": 3, "graded_at": 3},
    ),
    Table(
        "rejects",
        "a refused row",
        ("reject_id",),
        {
            "reject_id": (TEXT, "The same whenever the file is read again."),
            "source": (TEXT, "The file."),
            "raw": (TEXT, "The row as it was read."),
            "reason": (TEXT, "The first thing wrong with it."),
            "learner_id": (TEXT, "The learner, where that could be read."),
        },
    ),
    Table(
        "sessions",
        "a session",
        ("session_id",),
        {
            **SESSION_ID,
            **TRACK,
            "started_at": (TIME, "The time of its first event; null in a log without times."),
            "ended_at": (TIME, "The time of its last event."),
            "events": (COUNT, "Events of any kind."),
            "answers": (COUNT, "Answers."),
            "correct_answers": (COUNT, "Right answers."),
            "resources": (COUNT, "Uses of resources."),
        },
        time_column="ended_at",
    ),
    Table(
        "predictions",
        "an answer",
        ("event_id",),
        {
            **EVENT_ID,
            **TRACK,
            **ITEM_ID,
            **WHEN,
            **CORRECT,
            "p_correct": (NUMBER, "The chance of a right answer, from the learner's earlier events."),
            **NEW_LEARNER,
            **NEW_ITEM,
            **MODEL_ID,
        },
        filled=Filled.TRACE_HISTORY,
    ),
    Table(
        "learner_state",
        "a learner, course and concept, just after the learner's latest event",
        ("learner_id", "course_id", "concept"),
        {
            **TRACK,
            **KNOWLEDGE,
            "answers": (COUNT, "The learner's answers on the concept, blank ones among them."),
            "correct_answers": (COUNT, "Those that were right."),
            "last_practised": (TIME, "The time of the last of them; null with none, or in a log without times."),
            **WHEN,
            **NEW_LEARNER,
            **MODEL_ID,
            "expected_low": (NUMBER, "The lower end of a 90% interval for `expected_score`, to within 0.001."),
            "expected_high": (NUMBER, "The upper end of a 90% interval for `expected_score`, to within 0.001."),
        },
        filled=Filled.TRACE_LATEST,
        added_in={
            "expected_score": 3,
            "answers": 3,
            "correct_answers": 3,
            "last_practised": 3,
            "expected_low": 4,
            "expected_high": 4,
        },
        retrace_if_null=("expected_low",),
        few_values=("expected_low", "expected_high"),
    ),
    Table(
        "trajectories",
        "a session and concept, at the session's end; all but `expected_score` also draw on later events",
        ("session_id", "concept"),
        {**TRACK, **SESSION_ID, **KNOWLEDGE, **WHEN, **MODEL_ID},
        filled=Filled.TRACE_HISTORY,
        time_column="timestamp",
        added_in={"expected_score": 3},
    ),
    Table(
        "questions",
        "a question",
        ("course_id", "item_id"),
        {
            **COURSE,
            **ITEM_ID,
            **WORDING,
            **SKILLS,
            "difficulty": (NUMBER, "On the model's scale. Higher is harder."),
            "difficulty_se": (NUMBER, "Its standard error; null for `bkt`, and for `irt`'s anchors."),
            "concepts": (TEXTS, "The concepts that it measures."),
            "loadings": (NUMBERS, "How strongly it measures each of them."),
            "answers": (COUNT, "Answers so far."),
            "graded_answers": (COUNT, "Those whose outcome is known."),
            "correct_answers": (COUNT, "Those that were right."),
            **NEW_ITEM,
            **MODEL_ID,
            "first_tries": (COUNT, "The learners with a graded answer to it at the last fit; null if it came later."),
            "first_try_share": (NUMBER, "The share of them whose first graded answer was right."),
            "item_rest_correlation": (
                NUMBER,
                "Pearson's correlation of that answer with the learner's share right on their other first tries "
                "in the course; null where either never varies.",
            ),
        },
        added_in={"first_tries": 4, "first_try_share": 4, "item_rest_correlation": 4},
    ),
    Table(
        "resources",
        "a resource",
        ("course_id", "item_id"),
        {
            **COURSE,
            **ITEM_ID,
            **WORDING,
            **SKILLS,
            "concepts": (TEXTS, "The concepts that it may affect."),
            "effects": (NUMBERS, "What one use adds to each of them."),
            "effect_ses": (NUMBERS, "Their standard errors."),
            "identified": (FLAG, "Whether the log can tell its effect apart. If not, do not rank it."),
            "noise": (NUMBERS, "For `sparfa`, the variance that one use adds to each concept."),
            "carry_over": (NUMBERS, "For `sparfa`, D row by row: how each concept feeds later ones."),
            "uses": (COUNT, "Uses so far."),
            **NEW_ITEM,
            **MODEL_ID,
        },
    ),
    Table(
        "item_curves",
        "a question, when the model is `irt`",
        ("course_id", "item_id"),
        {
            **COURSE,
            **ITEM_ID,
            "discrimination": (NUMBER, "a."),
            "difficulty": (NUMBER, "b, as in `questions`."),
            "intercept": (NUMBER, "d = −a · b."),
            "guessing": (NUMBER, "c; zero unless the model is 3PL."),
            "anchored": (FLAG, "Whether these were given, and held fixed."),
            "information": (NUMBERS, "Fisher information at each of `abilities`."),
            **MODEL_ID,
            "abilities": (NUMBERS, "−3, −2.5, … 3; with anchors on another scale, 13 points across the learners."),
            "discrimination_se": (NUMBER, "The standard error of a; null if it was not fitted."),
            "difficulty_se": (NUMBER, "Likewise, of b."),
            "guessing_se": (NUMBER, "Likewise, of c."),
            "infit": (NUMBER, "The squared errors over those that the curve expects. 1 fits; above is noisier."),
            "outfit": (NUMBER, "The same, with each answer weighed alike, so that great surprises count more."),
            "rmsd": (NUMBER, "The root mean squared gap between the observed curve and the model's."),
            "reliability": (NUMBER, "The course's marginal reliability of learners' latest abilities."),
        },
        added_in=dict.fromkeys(
            [
                "abilities",
                "discrimination_se",
                "difficulty_se",
                "guessing_se",
                "infit",
                "outfit",
                "rmsd",
                "reliability",
            ],
            3,
        ),
    ),
    Table(
        "skill_rates",
        "a skill, when the model is `bkt`",
        ("course_id", "concept"),
        {
            **COURSE,
            "concept": (TEXT, "A skill tag, or the course's untagged questions."),
            "prior": (NUMBER, "The chance that it is known before any practice."),
            "learn": (NUMBER, "The chance of coming to know it, at each answer."),
            "forget": (NUMBER, "The chance of losing it, at each answer."),
            "guess": (NUMBER, "The chance of a right answer without it."),
            "slip": (NUMBER, "The chance of a wrong answer with it."),
            "answers": (COUNT, "The graded answers that these were fitted to."),
            **MODEL_ID,
        },
    ),
    Table(
        "fluency",
        "an answer that has a duration",
        ("event_id",),
        {
            **EVENT_ID,
            **TRACK,
            **ITEM_ID,
            **WHEN,
            "duration": (NUMBER, "The seconds that it took."),
            "expected_duration": (NUMBER, "The median predicted for this learner and question, from earlier answers."),
            "speed": (NUMBER, "The learner's speed after it. Higher is faster: 2 takes half the usual time."),
            "log_speed_sd": (NUMBER, "The standard deviation of that speed's logarithm."),
            "too_fast": (FLAG, "Too fast to be a real attempt. It does not move `speed`."),
            "too_slow": (FLAG, "Far slower than expected, as when a tab is left open. It moves `speed` little."),
        },
        filled=Filled.TRACE_HISTORY,
    ),
    Table(
        "episodes",
        "consecutive work on one task within a day, or a recommendation in the log",
        ("episode_id",),
        {
            "episode_id": (TEXT, "The `event_id` of its first event."),
            **TRACK,
            **SESSION_ID,
            **DAY,
            "kind": (TEXT, "`work` or `recommendation`."),
            "task": (TEXT, "The work's tags, or else its item; or the item recommended."),
            "started_at": (TIME, "The time of its first event."),
            "ended_at": (TIME, "The time of its last."),
            **WORK,
            "outcome": (TEXT, "For a recommendation: `followed`, `passed over`, `left` or `unseen`."),
            **FOLLOWED_SECONDS,
        },
        filled=Filled.ENGAGEMENT,
        time_column="day",
    ),
    Table(
        "engagement",
        "a learner, course and day with any timed event",
        ("learner_id", "course_id", "day"),
        {**TRACK, **DAY, **ENGAGEMENT},
        filled=Filled.ENGAGEMENT,
        time_column="day",
    ),
    Table(
        "weekly_engagement",
        "a learner, course and week with any timed event",
        ("learner_id", "course_id", "week"),
        {**TRACK, "week": (DATE, "Its Monday."), "active_days": (COUNT, "Days with any work."), **ENGAGEMENT},
        filled=Filled.ENGAGEMENT,
        time_column="week",
    ),
    Table(
        "recommendations",
        "a skill, resource or question for an active learner",
        ("learner_id", "course_id", "kind", "rank"),
        {
            **TRACK,
            "kind": (TEXT, "`skill`, `resource` or `question`."),
            "rank": (COUNT, "From 1 within each kind, the weakest skill first."),
            "concept": (TEXT, "The skill that it is, or is for."),
            "item_id": (TEXT, "The resource or question."),
            "p_correct": (NUMBER, "The chance on the question, or the skill's `expected_score`."),
            "expected_gain": (NUMBER, "What one use of the resource adds to the skill."),
            "reason": (TEXT, "Why, in plain words."),
            "timestamp": (TIME, "When it holds for: the time of the warehouse's latest answer."),
            **MODEL_ID,
        },
    ),
    Table(
        "content_flags",
        "a finding about a question or resource, as of the last fit",
        ("course_id", "item_id", "flag", "concept", "prerequisite"),
        {
            **COURSE,
            **ITEM_ID,
            "flag": (
                TEXT,
                "`mis-keyed`, `check key`, `changed`, `measures nothing`, `too easy` or `too hard` for a question; "
                "`harmful`, `no effect` or `prerequisite` for a resource.",
            ),
            "concept": (TEXT, "The concept that is harmed, or that builds on another; otherwise empty."),
            "prerequisite": (TEXT, "The concept that it builds on; otherwise empty."),
            "evidence": (COUNT, "First tries of the question, or uses of the resource."),
            "value": (
                NUMBER,
                "The correlation with strength, the share right or its rise, the effect, or the entry of D.",
            ),
            "reason": (TEXT, "In plain words."),
            **MODEL_ID,
            "changed_at": (TIME, "For `changed`, about when it happened; otherwise null."),
        },
        added_in={"changed_at": 4},
    ),
    Table(
        "skill_separation",
        "a skill, and whether its own estimate says more than overall ability, as of the last fit",
        ("course_id", "concept"),
        {
            **COURSE,
            "concept": (TEXT, "A skill tag, or a concept that the model formed."),
            "answers": (COUNT, "The first answers of a next visit that it was measured on."),
            "overall_error": (NUMBER, "Their mean squared error from overall ability; null with too few answers."),
            "own_error": (NUMBER, "The same, with the skill's own estimate added."),
            "gain": (NUMBER, "The fall from one to the other, drawn toward the course's where evidence is thin."),
            "gain_se": (NUMBER, "Its standard error."),
            "told_apart": (FLAG, "Whether the gain is clear. If not, a low score may be no weakness of this learner."),
            **MODEL_ID,
        },
    ),
    Table(
        "sources",
        "a file that has been read",
        ("source",),
        {
            "source": (TEXT, "The file."),
            "number": (COUNT, "Its place in the order of first arrival."),
            "size": (COUNT, "Bytes, when last read."),
            "modified": (COUNT, "Milliseconds since the epoch, when last read."),
            "readings": (TEXT, "JSON: the settings that its stored rows were read with, and any size in mid-line."),
            "shape": (TEXT, "A digest of its header."),
            "start": (TEXT, "A digest of its first lines; for a Delta table, of the commit in `size`."),
            "content": (TEXT, "A digest of its first 256 kB."),
            "arrived_in": (COUNT, "The run that first read its content, or a quiz report's latest."),
            "set_in": (COUNT, "The run that last gave it other settings, or that first read it."),
            "copy_of": (
                COUNT,
                "The `number` of the file that had that content first, or else its place within that run.",
            ),
            "ordered_by": (COUNT, "For a table: 2 if any of its rows had a time, or else 1 if any had an order."),
            "in_step": (FLAG, "Whether its stored rows are those of the version in `size`; null before format 4."),
            "is_replaced": (FLAG, "Whether a backfill from other logs has since changed or removed events of it."),
        },
        internal=True,
    ),
    Table(
        "origins",
        "an event, and the delivered row that it comes from; an event from before format 4 has none",
        ("learner_id", "course_id", "position"),
        {
            **TRACK,
            "position": WHEN["position"],
            **ORIGIN,
            "is_made": (FLAG, "Whether the event differs from that row, which is then in `set_aside`."),
        },
        internal=True,
        few_values=("source", "arrival"),
        rising=("position", "block", "row"),
    ),
    Table(
        "set_aside",
        "a delivered row that lost to another or acts on one, so that no event holds it as it is",
        ("learner_id", "item_id", "timestamp", "arrival", "block", "row"),
        {
            "event_id": (TEXT, "Null where it is a digest of the other columns."),
            **TRACK,
            **ITEM_ID,
            **KIND,
            **CORRECT,
            "timestamp": WHEN["timestamp"],
            **ORDER,
            **DURATION,
            **SKILLS,
            **GRADE,
            **ORIGIN,
        },
        internal=True,
        few_values=("source", "arrival"),
        rising=("block", "row", "timestamp"),
    ),
    Table(
        "item_counts",
        "an item and a set of tags that it came with",
        ("course_id", "kind", "item_id", "skills"),
        {
            **COURSE,
            **KIND,
            **ITEM_ID,
            **SKILLS,
            "uses": (COUNT, "Events."),
            "graded": (COUNT, "Graded answers."),
            "right": (COUNT, "Right answers."),
            "position_sum": (COUNT, "The sum of the events' positions."),
            "first_time": (NUMBER, "When the first of them came, in seconds since the epoch."),
            "last_time": (NUMBER, "When the last did. Removing events leaves both as they were."),
        },
        internal=True,
    ),
    Table(
        "track_ends",
        "a learner's last event in a course",
        ("learner_id", "course_id"),
        {**TRACK, **WHEN, **ORDER, **ITEM_ID, **EVENT_ID, **SESSION_ID},
        internal=True,
    ),
    Table(
        "filter_states",
        "a learner and course, as some run left its filters",
        ("learner_id", "course_id", "run", "position"),
        {
            **TRACK,
            "position": (COUNT, "The last event traced; 0 once the history has changed."),
            "state": (NUMBERS, "What the filter resumes from; null once the history has changed."),
            "evidence": (NUMBERS, "Likewise, the answers on each concept."),
            "last_session": (TEXT, "The session of the last event traced."),
            "time_state": (NUMBERS, "Likewise, for the response-time filter."),
            "practice": (NUMBERS, "Likewise, when and how each question was last answered."),
            "answered_at": (NUMBER, "The last answer, in seconds since the epoch."),
            **MODEL_ID,
            "run": (COUNT, "That run. The track's rows from earlier runs no longer count."),
        },
        internal=True,
    ),
    Table(
        "question_times",
        "a question in the response-time model",
        ("course_id", "item_id"),
        {
            **COURSE,
            **ITEM_ID,
            "offset": (NUMBER, "Its log seconds, less the level."),
            "answers": (NUMBER, "The answers that this rests on."),
            "level": (NUMBER, "The course's usual log seconds."),
            "variances": (NUMBERS, "The course's."),
        },
        internal=True,
    ),
    Table(
        "engagement_due",
        "a learner whose engagement is out of date",
        ("learner_id", "timestamp"),
        {"learner_id": (TEXT, "The learner."), "timestamp": (TIME, "Their earliest event that came or went.")},
        internal=True,
    ),
    Table("voided", "an event that has been retracted", ("event_id",), EVENT_ID, internal=True, bucketed=True),
    Table(
        "catalog",
        "an item of the catalog",
        ("course_id", "item_id"),
        {
            **COURSE,
            **ITEM_ID,
            **SKILLS,
            **WORDING,
            "answer_key": (TEXT, "The right answer, for logs that give only the chosen one."),
            "is_whole": (FLAG, "Whether questions have named it as what they are part of."),
        },
        internal=True,
    ),
    Table("erased", "an erased learner", ("digest",), {"digest": (TEXT, "The SHA-256 of the id.")}, internal=True),
    Table(
        "runs",
        "a published run",
        ("run",),
        {
            "run": (COUNT, "Runs are numbered from 1."),
            "command": (TEXT, "What made it."),
            "started_at": (TIME, "When it began."),
            "finished_at": (TIME, "When its tables were ready."),
            "rows_read": (COUNT, "kept + duplicates + skipped + rejected."),
            "kept": (COUNT, "Rows that became new events."),
            "duplicates": (COUNT, "Rows that repeat an event."),
            "skipped": (COUNT, "Rows passed over by rule."),
            "rejected": (COUNT, "Rows refused."),
            "details": (TEXT, "JSON: skips and rejects by reason, and notes on the fit."),
            "model_id": (TEXT, "The current model, whose id gains a suffix with an update; null until one is fitted."),
            "fitted": (FLAG, "Whether it tried a fit, accepted or not."),
            "key_id": (TEXT, "Tells pseudonym keys apart; `none` without pseudonyms."),
            "traced_run": (COUNT, "The last run that traced learners with that model; 0 if none has."),
            "config": (TEXT, "JSON: the settings, without Spark's."),
            "table_versions": (TEXT, "JSON: the Delta version of every other table."),
            "format_version": (COUNT, "The warehouse format."),
        },
    ),
]
# In the order of committing: `runs` is last.
TABLES = {table.name: table for table in _TABLES}


def filled_by(step: Filled) -> list[str]:
    return [name for name, table in TABLES.items() if table.filled == step]
