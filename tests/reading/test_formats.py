"""Each format's traps, on fixtures written here."""

import gzip
import hashlib
import json

import pandas as pd
import pytest

from pipeline.config import Limits
from pipeline.reading.formats.caliper import Caliper
from pipeline.reading.formats.documents import seconds
from pipeline.reading.formats.openedx import OpenEdx
from pipeline.reading.formats.xapi import Xapi
from tests.helpers import ingest, read_table, write

ANN = {"account": {"homePage": "https://a.example", "name": "ann"}}
VIDEO = {"id": "v", "definition": {"type": "https://w3id.org/xapi/video/activity-type/video"}}
COURSE = {"id": "c", "definition": {"type": "http://adlnet.gov/expapi/activities/course"}}


def statement(verb="answered", minute=0, **fields):
    basics = {"actor": ANN, "object": {"id": "q"}, "result": {"success": True}, "timestamp": at_minute(minute)}
    return basics | {"verb": {"id": f"http://adlnet.gov/expapi/verbs/{verb}"}} | fields


def at_minute(minute):
    return (pd.Timestamp("2025-01-01", tz="UTC") + pd.Timedelta(minutes=minute)).isoformat()


def voiding(target, **fields):
    return statement("voided", object={"objectType": "StatementRef", "id": target}, **fields)


def check(**event):
    basics = {"problem_id": "p", "success": "incorrect", "grade": 2, "max_grade": 3, "attempts": 1}
    context = {"user_id": 7, "course_id": "c"}
    return {
        "event_type": "problem_check",
        "event_source": "server",
        "context": context,
        "time": "2025-01-01T00:00:00",
        "event": basics | event,
    }


def grade(attempt, **score):
    event = {"@context": "http://purl.imsglobal.org/ctx/caliper/v1p1", "type": "GradeEvent", "action": "Graded"}
    return event | {
        "actor": "grader",
        "object": attempt,
        "eventTime": at_minute(42),
        "generated": {"scoreGiven": 4, "maxScore": 5} | score,
    }


ATTEMPT = {
    "id": "try1",
    "assignee": {"id": "ann"},
    "assignable": {"id": "q", "type": "AssessmentItem"},
    "startedAtTime": at_minute(0),
    "endedAtTime": at_minute(1),
}
SHA1 = "sha1:" + hashlib.sha1(b"mailto:Ann@a.example").hexdigest()
PLAY = {
    "event_type": "play_video",
    "event_source": "browser",
    "event": '{"id": "i4x-o-c-video-abc", "currentTime": 90}',
}
ONE_RECORD = [
    (Xapi, statement(), {"learner_id": "https://a.example#ann", "correct": 1, "course_id": None}),
    (Xapi, statement(actor={"mbox": "mailto:Ann@A.Example"}), {"learner_id": SHA1}),
    (Xapi, statement(actor={"mbox_sha1sum": SHA1[5:].upper()}), {"learner_id": SHA1}),
    (Xapi, statement(actor={"openid": "https://id.example/ann"}), {"learner_id": "https://id.example/ann"}),
    (Xapi, statement(actor={"objectType": "Group", "member": [ANN]}), {"skip": "the actor is a group"}),
    (Xapi, statement(object={"objectType": "SubStatement"} | statement()), {"skip": "not about an activity"}),
    (
        Xapi,
        statement(object={"objectType": "GroupActivity", "id": "quiz"}),
        {"skip": "about a whole assessment or course"},
    ),
    (Xapi, statement(result={"completion": True}), {"skip": "no outcome"}),
    (Xapi, statement(result={"score": {"scaled": -0.5, "raw": 9, "max": 10}}), {"correct": 0}),
    (Xapi, statement(result={"score": {"raw": 12, "min": 10, "max": 20}}), {"correct": 0.2}),
    (Xapi, statement("evaluated", context={"contextActivities": {"parent": COURSE}}), {"course_id": "c", "correct": 1}),
    (Xapi, statement(timestamp=None, stored="2025-02-02"), {"timestamp": "2025-02-02"}),
    (Xapi, statement("interacted", object=VIDEO), {"skip": "a player setting or load"}),
    (
        Caliper,
        grade(ATTEMPT),
        {"learner_id": "ann", "item_id": "q", "timestamp": at_minute(1), "duration": 60, "correct": 0.8},
    ),
    (Caliper, grade(ATTEMPT, scoreGiven=None), {"skip": "no outcome"}),
    (
        Caliper,
        grade(ATTEMPT | {"assignable": {"id": "quiz", "type": "Assessment"}}),
        {"skip": "about a whole assessment or course"},
    ),
    (Caliper, grade(ATTEMPT | {"assignee": None, "actor": "bo"}) | {"type": "OutcomeEvent"}, {"learner_id": "bo"}),
    (Caliper, {"data": [grade("try1"), ATTEMPT]}, {"learner_id": "ann", "item_id": "q"}),
    (
        Caliper,
        grade({"id": "v", "duration": "PT1H"}) | {"type": "MediaEvent", "action": "Paused"},
        {"kind": "resource", "duration": None},
    ),
    (Caliper, grade("v") | {"type": "MediaEvent", "action": "ChangedVolume"}, {"skip": "a player setting or load"}),
    (
        Caliper,
        grade("s") | {"type": "QuestionnaireItemEvent", "action": "Completed"},
        {"skip": "neither a grade nor the use of a resource"},
    ),
    (OpenEdx, check(), {"learner_id": 7, "correct": 2 / 3, "timestamp": "2025-01-01T00:00:00Z"}),
    (OpenEdx, check() | {"event_source": "browser", "event": "a=1"}, {"skip": "the browser's copy of an answer"}),
    (OpenEdx, check(correct_map={"a": {"queuestate": {"key": 1}}}), {"skip": "waiting for an external grader"}),
    (OpenEdx, check(state={"correct_map": {"a": {"queuestate": {"key": 1}}}}), {"skip": None}),
    (OpenEdx, check(max_grade=0), {"skip": "no outcome"}),
    (OpenEdx, check() | {"context": {"user_id": ""}, "username": ""}, {"skip": "logged out"}),
    (OpenEdx, check() | {"event_type": "problem_rescore"}, {"skip": "neither an answer nor the use of a video"}),
    (OpenEdx, check() | {"event_type": "save_problem_check"}, {"item_id": "p"}),
    (OpenEdx, check() | PLAY, {"item_id": "abc", "kind": "resource", "duration": None}),
    (
        OpenEdx,
        check() | PLAY | {"name": "edx.video.played", "event": {"module_id": "i4x://o/c/video/abc"}},
        {"item_id": "abc"},
    ),
    (
        OpenEdx,
        check() | PLAY | {"event": PLAY["event"][:20]},
        {"problem": "not a valid openedx event: event is missing or cut short"},
    ),
    (
        OpenEdx,
        {
            "name": "problem_check",
            "timestamp": at_minute(0),
            "data": check()["event"],
            "context": {"event_source": "server", "username": "ann"},
        },
        {"learner_id": "ann", "item_id": "p"},
    ),
]


@pytest.mark.parametrize(("reader", "record", "expected"), ONE_RECORD)
def test_one_record(reader, record, expected):
    row = next(reader().rows_of("2025-01-01 INFO " + json.dumps(record), Limits()))
    assert {name: row.get(name) for name in expected} == expected


def test_iso_durations():
    assert [seconds(text) for text in ["PT16559.14S", "P4W", "P1MT1M"]] == [16559.14, 2_419_200, 2_592_060]
    assert {seconds(text) for text in ["P4W1D", "P0001-02-03", 12, "PT"]} == {"not a duration"}


def test_xapi_lines_arrays_and_pages_with_bursts_and_repeated_results(tmp_path):
    burst = [
        statement(verb, minute, id=f"{verb}{minute}", object=VIDEO)
        for verb, minute in [("played", 1), ("paused", 4), ("played", 99)]
    ]
    write(tmp_path / "lines.jsonl", *map(json.dumps, burst))
    write(tmp_path / "array.json", json.dumps([statement(id="1"), statement("passed", id="2")], indent=2))
    write(tmp_path / "page.json", json.dumps({"statements": [statement(minute=200, id="A"), voiding("a")], "more": ""}))
    events, _, outcomes = ingest(None, tmp_path)
    assert list(zip(events.item_id, events.duration.fillna(0), strict=True)) == [("q", 0), ("v", 180), ("v", 0)]
    assert (outcomes.read, outcomes.duplicates, outcomes.skipped["voided"]) == (7, 1, 1)


def test_voids_and_bursts_reach_across_nights(learntrace, tmp_path):
    nights = [
        [statement(id="a"), voiding("b", id="void"), statement("played", 5, id="p1", object=VIDEO)],
        [
            statement(minute=1, id="b"),
            voiding("a"),
            voiding("void"),
            statement(minute=2, id="c"),
            statement("paused", 9, id="p2", object=VIDEO),
        ],
    ]
    for number, night in enumerate(nights):
        learntrace(
            "ingest", write(tmp_path / f"{number}.jsonl", *map(json.dumps, night)), "--warehouse", tmp_path / "w"
        )
    assert list(read_table(tmp_path / "w", "events").event_id) == ["c", "p1"]


def test_a_caliper_response_and_its_grade_are_one_answer(tmp_path):
    response = {
        "type": "AssessmentItemEvent",
        "action": "Completed",
        "actor": "ann",
        "object": "q",
        "generated": {"attempt": ATTEMPT},
    }
    unknown = grade(ATTEMPT | {"id": "try2", "assignable": "quiz or question"})
    write(tmp_path / "log.jsonl", *map(json.dumps, [grade("try1"), grade(None) | response, unknown]))
    events, _, outcomes = ingest(None, tmp_path)
    assert events[["learner_id", "item_id", "correct", "duration"]].to_numpy().tolist() == [["ann", "q", 1, 60]]
    assert (events.timestamp[0], outcomes.skipped.total()) == (pd.Timestamp(at_minute(1)), 2)


def tabbed(path, *rows):
    return write(path, *(row.replace("¦", "\t") for row in rows))


def test_datashop_transactions_and_the_policy_for_retries_and_hints(tmp_path):
    file = tabbed(
        tmp_path / "tx.txt",
        "Row¦Sample Name¦Anon Student ID¦Time¦Time Zone¦Duration (sec)¦Level (Unit)¦Problem Name¦Step Name"
        "¦Attempt At Step¦Outcome¦Student Response Subtype¦KC(Single-KC)¦KC(A)¦KC(A)¦KC(B)",
        '1¦all¦s¦2025-01-01 10:00:00.0¦EST¦.¦u¦"P1¦R1C1¦1¦HINT¦¦x¦a, b; [c]¦d¦y',
        '2¦some¦s¦2025-01-01 10:00:00.0¦EST¦.¦u¦"P1¦R1C1¦1¦HINT¦¦x¦a, b; [c]¦d¦y',
        '3¦all¦s¦2025-01-01 10:00:05¦US/Eastern¦5¦u¦"P1¦R1C1¦2¦CORRECT¦¦x¦a, b; [c]¦d¦y',
        "4¦all¦s¦2025-01-01 10:00:09¦EST¦4¦u¦P2¦R1C1¦1¦INCORRECT¦¦x¦d¦¦z",
        "5¦all¦s¦2025-01-01 10:00:10¦EST¦1¦u¦P2¦R1C2¦1¦CORRECT¦tutor-performed¦x¦d¦¦z",
        "6¦all¦s¦2025-01-01 10:00:11¦EST¦1¦u¦P2¦R1C3¦¦¦¦x¦¦¦",
    )
    events, _, outcomes = ingest(None, file)
    assert list(events.item_id) == ['u / "P1 / R1C1', 'u / "P1 / R1C1', "u / P2 / R1C1"]
    assert (list(events.correct), list(events.skills[1:])) == ([0, 1, 0], ["a, b; [c]|d", "d"])
    assert list(events.timestamp.dt.strftime("%H:%M:%S")) == ["15:00:00", "15:00:05", "15:00:09"]
    assert (outcomes.duplicates, outcomes.durations_cleared, outcomes.skipped.total()) == (1, 0, 2)

    events, _, outcomes = ingest(None, file, input__retries="first", input__hints="skip", input__skill_model="B")
    assert (list(events.skills), outcomes.skipped["a hint"], outcomes.skipped["a retry"]) == (["z"], 2, 1)


def test_steps_assistments_and_riiid_in_one_folder(engine, tmp_path):
    tabbed(
        tmp_path / "kdd.txt",
        "Row¦Anon Student Id¦Problem Hierarchy¦Problem Name¦Step Name¦Step Start Time"
        "¦First Transaction Time¦Step Duration (sec)¦Correct First Attempt¦KC(Default)",
        "1¦kdd¦U¦P¦second¦2025-01-01 10:01:00.0¦2025-01-01 10:01:07.0¦7¦1¦a~~b",
        "2¦kdd¦U¦P¦first¦2025-01-01 10:00:00.0¦2025-01-01 10:00:03.0¦200¦0¦a",
        "3¦kdd¦U¦P¦unlabelled¦¦¦¦¦a",
    )
    builder = [
        "order_id,user_id,problem_id,original,correct,ms_first_response,skill_id,skill_name",
        "10,5,p,1,1,2500,7,é",
        "10,5,p,1,1,2500,8,",
        "9,5,o,0,0,-3,7_9,",
    ]
    (tmp_path / "builder.csv").write_bytes("\n".join(builder).encode("cp1252"))
    write(
        tmp_path / "train.csv",
        "row_id,timestamp,user_id,content_id,content_type_id,answered_correctly,prior_question_elapsed_time",
        *["0,0,9,1,0,1,", "1,5000,9,1,1,-1,", "2,9000,9,2,0,0,4000", "3,9000,9,3,0,1,4000", "4,30000,9,1,0,1,8000"],
    )
    write(tmp_path / "questions.csv", "question_id,bundle_id,correct_answer,part,tags", "1,1,0,1,51 131")
    write(tmp_path / "lectures.csv", "lecture_id,tag,part,type_of", "1,51,1,concept")

    events = ingest(engine, tmp_path).events.fillna({"correct": -1, "duration": 0, "skills": ""})

    assert events[["item_id", "correct", "duration", "skills"]].to_numpy().tolist() == [
        ["o", 0, 0, "7|9"],
        ["p", 1, 2.5, "7|8"],
        ["q1", 1, 4, "131|51"],
        ["l1", -1, 0, "51"],
        ["q2", 0, 8, ""],
        ["q3", 1, 8, ""],
        ["q1", 1, 0, "131|51"],
        ["U / P / first", 0, 3, "a"],
        ["U / P / second", 1, 7, "a|b"],
    ]


def test_a_catalog_gives_skills_titles_and_text(learntrace, tmp_path):
    log = write(
        tmp_path / "log.csv",
        "learner_id,course_id,item_id,correct,skills",
        "a,x,007,1,old",
        "a,y,007,0,",
        "a,y,q,0,own",
    )
    catalog = write(
        tmp_path / "items.csv", "Question ID;Course;Tags;Title;Text", "007;;b|a;Any;1/2?", "007;y;c;Only y;"
    )
    learntrace(
        "run",
        log,
        "--warehouse",
        tmp_path / "w",
        f"--set=input.catalog={catalog}",
        "--model=bkt",
        "--set=fit.engine=local",
    )
    questions = read_table(tmp_path / "w", "questions")
    assert (list(questions.skills), list(questions.title), questions.text[0]) == (
        ["a|b", "c", "own"],
        ["Any", "Only y", None],
        "1/2?",
    )


def test_inspect_shows_the_reading_and_writes_nothing(learntrace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = learntrace(
        "inspect", write(tmp_path / "log.csv", "Student;Question;Is Correct", "007;q;yes", "007;q;\x1b[2J")
    ).out
    for phrase in ["Format      csv", "from Is Correct", "2 read = 1 kept", "007", "correct is not a score"]:
        assert phrase in shown
    assert "\x1b" not in shown and [path.name for path in tmp_path.iterdir()] == ["log.csv"]


@pytest.mark.slow
def test_public_samples_agree_with_counts_made_another_way(real_data):
    folder = real_data / "formats"
    events, rejects, outcomes = ingest(None, folder / "datashop")
    rows = pd.read_csv(next((folder / "datashop").iterdir()), sep="\t", dtype=str, quoting=3)
    assert (outcomes.duplicates, len(rejects)) == (rows.duplicated().sum(), 0)
    found = events.correct.map({1: "CORRECT", 0: "INCORRECT"}).fillna("STUDY")
    assert found.value_counts().to_dict() == rows.drop_duplicates().Outcome.value_counts().to_dict()

    events, rejects, outcomes = ingest(None, folder / "xapi")
    videos = pd.json_normalize(
        [
            json.loads(line)
            for line in gzip.decompress((folder / "xapi" / "statements.json.gz").read_bytes()).splitlines()
        ]
    )
    videos = videos[videos["verb.id"].str.contains("played|paused|seeked|completed|terminated")]
    videos["time"] = pd.to_datetime(videos.timestamp, format="ISO8601")
    gaps = videos.sort_values("time").groupby(["actor.account.name", "object.id"]).time.diff()
    assert events.learner_id.str.contains("fun-mooc").sum() == (~(gaps <= pd.Timedelta(minutes=30))).sum()
    texts = [json.loads(path.read_text()) for path in (folder / "xapi" / "openedx").iterdir()]
    statements = [one for text in texts for one in (text if isinstance(text, list) else [text])]
    graded = {
        one["id"]
        for one in statements
        if "success" in one.get("result", {}) and one["object"]["objectType"] == "Activity" and "id" in one["object"]
    }
    assert (outcomes.read, events.correct.count(), len(rejects)) == (22_000 + len(statements), len(graded), 1)

    events, rejects, outcomes = ingest(None, folder / "openedx")
    lines = [line for path in (folder / "openedx").iterdir() for line in path.read_text().splitlines() if line.strip()]
    checks = [json.loads(line) for line in lines if '"problem_check"' in line and '"event_source": "server"' in line]
    answers = {
        (one["context"]["user_id"], one["context"]["course_id"], one["event"]["problem_id"], one["time"])
        for one in checks
        if one["event_type"] == "problem_check"
    }
    assert (outcomes.read, events.correct.count(), len(rejects)) == (len(lines), len(answers), 0)

    events, rejects, outcomes = ingest(None, folder / "caliper")
    parts = sum(len(json.loads(path.read_text()).get("data", [1])) for path in (folder / "caliper").iterdir())
    assert (outcomes.read, events.correct.count(), len(rejects)) == (parts, 1, 0)

    columns = {"item_id": "qid", "timestamp": "log_id", "skills": "sequence_id"}
    outcomes = ingest(None, real_data / "forget_se" / "as_published.csv", input__columns=columns).outcomes
    assert (outcomes.kept + outcomes.duplicates, outcomes.rejected.total()) == (10_873, 0)
