"""Files and a Delta table that change, written from the reference's rows."""

import json
import os
from dataclasses import replace
from datetime import UTC, date, datetime
from itertools import count

import pyarrow as pa
from deltalake import DeltaTable, write_deltalake
from hypothesis import strategies as st

from tests.lives.reference import DAY, Row

FIRST_DAY = (date(2025, 3, 1) - date(1970, 1, 1)).days
LEARNERS, ITEMS = ["kid0", "kid1", "kid2"], ["q0", "q1"]
# Few values, so that rows often meet: within an echo's reach, within a session, and either side of midnight.
TIMES = st.builds(
    lambda day, second: (FIRST_DAY + day) * DAY + second, st.integers(0, 3), st.sampled_from([0, 5, 1200, 2400, 84_000])
)
IDS = st.integers(0, 11).map("e{}".format)
COMMON = {"learner": st.sampled_from(LEARNERS), "time": TIMES}
ANSWER = COMMON | {"item": st.sampled_from(ITEMS), "score": st.sampled_from([0.0, 1.0])}
PLAIN = ANSWER | {"duration": st.just(125.0), "course": st.sampled_from(["default", "default", "art"])}
PLAYER = COMMON | {"item": st.just("video"), "role": st.just("player")}


def rows(common, **fixed):
    given = {name: value if isinstance(value, st.SearchStrategy) else st.just(value) for name, value in fixed.items()}
    return st.fixed_dictionaries(common | given).map(lambda values: Row(**values))


def moment(seconds):
    return datetime.fromtimestamp(seconds, UTC)


def as_csv(row):
    time = moment(row.time).replace(tzinfo=None)
    return f"{row.own_id or ''},{row.learner},{row.course},{row.item},{row.score:g},{time},{row.duration:.0f}"


def as_xapi(row):
    statement = {"actor": {"openid": row.learner}, "timestamp": moment(row.time).isoformat()}
    if row.role == "void":
        return statement | {"verb": {"id": "x/voided"}, "object": {"objectType": "StatementRef", "id": row.own_id}}
    statement |= {"id": row.own_id, "object": {"id": row.item}}
    if row.role == "player":
        return statement | {"verb": {"id": "x/video/played"}}
    parents = {"contextActivities": {"parent": [{"id": row.part_of}] if row.part_of else []}}
    return statement | {"verb": {"id": f"x/{row.verb}"}, "result": {"success": row.score > 0}, "context": parents}


def as_edx(row):
    name, event = {
        None: ("problem_check", {"grade": row.score, "max_grade": 1}),
        "echo": ("edx.grades.problem.submitted", {"weighted_earned": row.score, "weighted_possible": 1}),
        "regrade": ("edx.grades.problem.rescored", {"new_weighted_earned": row.score, "new_weighted_possible": 1}),
        "player": ("play_video", {"id": row.item}),
    }[row.role]
    event |= {"problem_id": row.item, "user_id": row.learner}
    time = moment(row.time).isoformat()
    return {"name": name, "event_source": "server", "username": row.learner, "time": time, "event": event}


def as_caliper(row):
    attempt = {"id": row.own_id, "assignee": row.learner, "endedAtTime": moment(row.time).isoformat()}
    return {
        "@context": "http://purl.imsglobal.org/ctx/caliper/v1p2",
        "type": "GradeEvent",
        "action": "Graded",
        "eventTime": moment(row.graded).isoformat(),
        "object": attempt | {"assignable": {"id": row.item, "type": "AssessmentItem"}},
        "generated": {"scoreGiven": row.score, "maxScore": 1},
    }


HEADER = "event_id,learner_id,course_id,item_id,correct,timestamp,duration"
STATEMENTS = st.one_of(
    rows(ANSWER, own_id=IDS, verb="answered", part_of=st.sampled_from([None, None, None, "q1"]), item="q0"),
    rows(ANSWER, own_id=IDS, verb="answered"),
    rows(ANSWER, own_id=IDS, verb="passed", role="echo"),
    rows(PLAYER, own_id=IDS),
    rows(ANSWER, own_id=IDS, role="void"),
)
TRACKED = st.one_of(
    rows(ANSWER, verb="answered"),
    rows(ANSWER, verb="submitted", role="echo"),
    rows(ANSWER, role="regrade").map(lambda row: replace(row, graded=row.time)),
    rows(PLAYER),
)
FORMATS = {
    "plain.csv": (rows(PLAIN, is_local=True), as_csv),
    "named.csv": (rows(PLAIN, is_local=True, own_id=IDS), as_csv),
    "xapi.jsonl": (STATEMENTS, lambda row: json.dumps(as_xapi(row))),
    "edx.log": (TRACKED, lambda row: json.dumps(as_edx(row))),
    "caliper.jsonl": (rows(ANSWER, own_id=IDS, graded=TIMES), lambda row: json.dumps(as_caliper(row))),
}


class File:
    is_table, epoch, stamps = False, None, count(1)

    def __init__(self, folder, number, kind):
        self.name, self.kind = f"{number:02}-{kind}", kind
        self.shape = "csv" if kind.endswith("csv") else kind
        self.path, self.whole, self.half = folder / self.name, [], None

    @property
    def rows(self):
        return self.whole + [self.half] * bool(self.half)

    @property
    def start(self):
        return tuple(self.text.splitlines()[:3])

    def write(self, whole, cut=0):
        """With `cut`, that many characters of the last line have not come yet."""
        lines = [HEADER] * self.kind.endswith("csv") + list(map(FORMATS[self.kind][1], whole))
        text = "\n".join(lines) + "\n"
        self.whole, self.half, self.coming = whole, None, whole
        if cut and len(whole) > 1:
            text, self.whole = text[:-cut], whole[:-1]
            fields = text.rpartition("\n")[2].split(",")
            is_row = len(fields) == 7 if self.kind.endswith("csv") else cut == 1
            duration = float(fields[-1]) if is_row and fields[-1].isdigit() else None
            self.half = (
                replace(whole[-1], duration=duration) if is_row else replace(whole[-1], role="broken", part_of=None)
            )
            object.__setattr__(self.half, "text", text)
        self.path.write_text(text)
        self.text = text
        self.stamp = next(self.stamps)
        os.utime(self.path, (self.stamp, self.stamp))

    def continues(self, half):
        """Whether that line is still where it was."""
        return self.text[: len(half.text)].endswith(half.text[half.text.rindex("\n") :])


class Table:
    is_table, name, shape, start, text, half = True, "table", "table", None, None, None
    TYPES = dict.fromkeys(["event_id", "learner_id", "course_id", "item_id"], pa.string())
    TYPES |= {"correct": pa.float64(), "timestamp": pa.timestamp("us", "UTC"), "duration": pa.float64()}

    def __init__(self, folder):
        self.path, self.epoch = folder / self.name, 0

    @property
    def stamp(self):
        return DeltaTable(self.path).version()

    @property
    def rows(self):
        return [
            Row(learner, item, int(time.timestamp()), score, duration, course, own_id)
            for own_id, learner, course, item, score, time, duration in (
                row.values() for row in DeltaTable(self.path).to_pyarrow_dataset().to_table().to_pylist()
            )
        ]

    def write(self, some, mode):
        """An id is its key."""
        taken = {row.own_id for row in self.rows} if mode == "append" and self.path.exists() else set()
        some = list(
            {row.own_id or n: row for n, row in enumerate(some) if not row.own_id or row.own_id not in taken}.values()
        )
        values = [(r.own_id, r.learner, r.course, r.item, r.score, moment(r.time), r.duration) for r in some]
        table = pa.Table.from_pylist([dict(zip(self.TYPES, one, strict=True)) for one in values], pa.schema(self.TYPES))
        write_deltalake(self.path, table, mode=mode)

    def recompute_statistics(self):
        """As Databricks does: the files that are there are added again, with no change of data."""
        log, present = self.path / "_delta_log", {uri.rpartition("/")[2] for uri in DeltaTable(self.path).file_uris()}
        actions = [json.loads(line) for entry in log.glob("*.json") for line in entry.read_text().splitlines()]
        adds = {one["add"]["path"]: one["add"] for one in actions if one.get("add", {}).get("path") in present}
        commit = [
            {"commitInfo": {"operation": "COMPUTE STATS"}},
            *({"add": add | {"dataChange": False}} for add in adds.values()),
        ]
        (log / f"{self.stamp + 1:020}.json").write_text("\n".join(map(json.dumps, commit)))
