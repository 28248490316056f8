"""What is an answer in the feeds that platforms really send."""

import json

import pytest

from tests.helpers import ingest, write
from tests.reading.test_formats import ATTEMPT, at_minute, check, grade, statement

QUESTION = "http://adlnet.gov/expapi/activities/cmi.interaction"


def read(tmp_path, *documents, **settings):
    return ingest(None, write(tmp_path / "log.jsonl", *map(json.dumps, documents)), **settings)


def activity(iri, kind=QUESTION, **definition):
    return {"id": iri, "definition": {"type": kind, **definition}}


def part_of(*parents):
    return {"contextActivities": {"parent": list(parents)}}


def results(events):
    return list(zip(events.item_id, events.correct, strict=True))


def test_totals_and_completions_are_no_answers(tmp_path):
    points = {"score": {"raw": 1, "min": 0, "max": 2}}
    events, _, outcomes = read(
        tmp_path,
        statement(object=activity("q1"), context=part_of({"id": "set"})),
        statement(object=activity("set"), result=points),
        statement(object=activity("set"), result=points, actor={"openid": "sent no single answers"}),
        statement("completed", object=activity("try", "http://adlnet.gov/expapi/activities/attempt"), result=points),
        statement("completed", object=activity("b", "http://id.tincanapi.com/activitytype/book")),
        statement("scored", object=activity("https://m.example/mod/forum/view.php?id=4", "forum"), result=points),
        statement(object=activity("column", interactionType="compound"), result=points),
        statement("passed", object=activity("own", "https://x.example/exercise")),
    )
    assert results(events) == [("own", 1), ("q1", 1)]
    assert outcomes.skipped == {"about a whole assessment or course": 6}


def test_a_score_is_its_share_of_the_range_whatever_scaled_says(tmp_path):
    scores = [{"raw": raw, "min": 0, "max": 8, "scaled": raw / 4 - 1} for raw in (2, 4, 5)]
    events = read(tmp_path, *(statement(minute=n, result={"score": one}) for n, one in enumerate(scores))).events
    assert list(events.score) == [0.25, 0.5, 0.625]


def test_one_result_under_two_verbs_is_one_answer_and_a_quick_retry_is_another(tmp_path):
    def sent(verb, second, success):
        return statement(verb, second / 60, id=f"{verb} {second}", result={"success": success})

    tries = [sent("failed", 0, False), sent("answered", 1, False), sent("answered", 3, False), sent("failed", 4, False)]
    events, _, outcomes = read(
        tmp_path, *tries, sent("passed", 6, True), sent("completed", 7, True), sent("passed", 90, True)
    )
    assert (list(events.event_id), outcomes.duplicates) == (["answered 1", "answered 3", "passed 6", "passed 90"], 3)


def test_learning_lockers_records_are_unwrapped(tmp_path):
    records = [{"_id": n, "voided": n == 1, "statement": statement(minute=n, id=f"s{n}")} for n in range(3)]
    events, _, outcomes = read(tmp_path, *records[:2], {"edges": [{"node": records[2]}]})
    assert (list(events.event_id), outcomes.skipped) == (["s0", "s2"], {"voided": 1})


def test_h5p_by_itself_gives_no_home_page_and_no_parent_id(tmp_path):
    one = statement(actor={"account": {"name": "visitor"}}, context=part_of({"objectType": "Activity"}))
    assert list(read(tmp_path, one).events.learner_id) == ["visitor"]


@pytest.mark.parametrize(
    ("document", "field"),
    [
        (statement(actor={"account": {"homePage": "h"}}), "actor.account.name is missing"),
        (statement(actor={"name": "Ann"}), "actor has no account"),
        (statement() | {"verb": {}}, "verb.id is missing"),
        (statement(timestamp=None), "timestamp is missing"),
        (statement(result={"score": {"raw": "many"}}), "result.score.raw is not a number"),
        (grade(ATTEMPT) | {"eventTime": None}, "eventTime is missing"),
        (grade(ATTEMPT | {"startedAtTime": "soon"}), "startedAtTime"),
        (check() | {"time": 5}, "time is not text"),
        (check() | {"event": {"problem_id": "p"}}, "event.grade"),
    ],
)
def test_a_reject_names_the_field(tmp_path, document, field):
    assert field in read(tmp_path, document).rejects.reason[0]


def test_open_edx_as_caliper(tmp_path):
    fields = {"assignable": {"id": "p", "type": "Assessment"}, "assignee": {"id": "ann"}, "isPartOf": {"id": "c"}}
    event = grade({"id": "try", "extensions": fields}) | {"generated": {"score": {"scoreGiven": 1, "maxScore": 4}}}
    events = read(tmp_path, event).events
    assert events[["learner_id", "course_id", "item_id", "score"]].to_numpy().tolist() == [["ann", "c", "p", 0.25]]


def test_canvas_as_caliper_has_files_and_pages_but_no_questions(tmp_path):
    def opened(thing):
        return grade(f"urn:instructure:canvas:{thing}") | {"type": "NavigationEvent", "action": "NavigatedTo"}

    assignment = grade(ATTEMPT | {"assignable": {"id": "a", "type": "AssignableDigitalResource"}})
    events = read(tmp_path, assignment, opened("wiki_page:3"), opened("course:1")).events
    assert (list(events.kind), list(events.item_id)) == (["resource"], ["urn:instructure:canvas:wiki_page:3"])


def graded_by_edx(name, minute, **event):
    return check() | {
        "name": f"edx.grades.problem.{name}",
        "time": at_minute(minute),
        "event": {"user_id": "7"} | event,
    }


def test_open_edx_reports_other_blocks_once_and_checked_problems_twice(tmp_path):
    events, _, outcomes = read(
        tmp_path,
        graded_by_edx("submitted", -0.001, problem_id="p", weighted_earned=4, weighted_possible=6),
        check(),
        graded_by_edx("submitted", 1, problem_id="drag", weighted_earned=0, weighted_possible=2),
    )
    assert (results(events), outcomes.duplicates) == ([("p", 1), ("drag", 0)], 1)
    assert events.timestamp[0].isoformat() == at_minute(0)
