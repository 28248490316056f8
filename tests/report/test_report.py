import html
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from pipeline.cli import main
from pipeline.config import Config
from pipeline.evaluation.simulation import designs, simulate
from pipeline.reading import pseudonyms
from tests.helpers import read_table, stored_files, write

HOSTILE = "</script><script>alert(1)</script><a href='//example.invalid'>\"%{x}"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
KEY = "a secret of enough letters"
LONG = "The variance of a sample is the sum of its squared deviations, divided by one less than its size, part "


@pytest.fixture
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture
def report(capsys, tmp_path):
    """The page, or the error. It needs no Spark."""

    def call(warehouse, *options, status=0):
        found = main(list(map(str, ["report", "--warehouse", warehouse, "--out", tmp_path / "report.html", *options])))
        error = capsys.readouterr().err
        assert found == status, error
        return error if status else (tmp_path / "report.html").read_text()

    return call


@pytest.fixture(scope="module")
def school(tmp_path_factory):
    """Under pseudonyms, with long names. In course `apart`, learner n lacks skill n % 4; in `alike`, none lacks any.

    Learners start on different days and questions, and all improve. Skill 0 is the hardest.
    """
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("school")
    course, learner, day, skill, item = np.indices((2, 120, 10, 4, 2)).reshape(5, -1)
    known = np.linspace(-1, 1, 120)[learner] + 0.15 * day + 0.7 * skill - 4 * (course == 0) * (learner % 4 == skill)
    log = pd.DataFrame(
        {
            "learner_id": learner,
            "course_id": np.where(course, "alike", "apart"),
            "item_id": 8 * ((day + learner) % 10) + 2 * skill + item,
            "skills": [f"{LONG}{one}" for one in skill],
            "timestamp": pd.Timestamp("2024-03-01")
            + pd.to_timedelta(1440 * (day + learner % 21) + 2 * skill + item, "m"),
            "correct": (rng.logistic(known - 1) > 0).astype(int),
        }
    )
    log.to_csv(folder / "log.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(pseudonyms.KEY_VARIABLE, KEY)
        patch.setattr("pipeline.workflows.steps.publishing.validate", lambda *_: [])
        settings = ["--set=privacy.pseudonyms=true", "--set=fit.max_iterations=20"]
        assert main(["run", str(folder / "log.csv"), "--warehouse", str(folder / "w"), *settings]) == 0
    return folder / "w"


def learners_in(page):
    """The picker's learners by the name shown, each with its data, and the skills that those point into."""
    data = json.loads(re.search('<script type="application/json">(.*?)</script>', page)[1])
    names = map(html.unescape, re.findall('<option value=".*?>(.*?)</option>', page))
    return dict(zip(names, data["learners"], strict=True)), [name for name, *_ in data["skills"]]


def test_every_learner_is_there_with_the_tables_scores_and_a_point_for_each_answer(report, school):
    learners, skills = learners_in(report(school, "--course=apart"))
    state, paths, events = (
        read_table(school, name).query("course_id == 'apart'").sort_values("position")
        for name in ("learner_state", "trajectories", "events")
    )
    assert set(learners) == set(state.learner_id) and len(learners) == 120
    for learner in list(learners)[:5]:
        for skill, score, low, high, answers, right, _, _, curve in learners[learner]["skills"]:
            own = state[(state.learner_id == learner) & (state.concept == skills[skill])].squeeze()
            assert (score, answers, right) == (round(100 * own.expected_score), own.answers, own.correct_answers)
            assert (low, high) == pytest.approx((100 * own.expected_low, 100 * own.expected_high), abs=0.5001)
            answered = events[(events.learner_id == learner) & (events.skills == skills[skill])]
            assert [point[2] for point in curve] == list(answered.correct)
            assert list(pd.to_datetime([point[3] for point in curve], unit="D").date) == list(
                answered.timestamp.dt.date
            )
            if skills[skill].endswith("3"):  # Each session ends with it.
                ends = paths[(paths.learner_id == learner) & (paths.concept == skills[skill])]
                assert [point[1] for point in curve[1::2]] == list((100 * ends.expected_score).round())


def test_a_weakness_is_named_only_where_skills_are_told_apart(report, school):
    page = report(school, "--course=apart")
    learners, skills = learners_in(page)
    named = [
        [skills[row[0]] for row in learners[pseudonyms.pseudonym(KEY.encode(), str(n))]["skills"] if row[7]]
        for n in range(120)
    ]
    assert "tells 4 of the 4 skills apart" in page
    assert np.mean([found == [f"{LONG}{n % 4}"] for n, found in enumerate(named)]) > 0.8

    page = report(school, "--course=alike")
    assert "does not tell these skills apart" in page and "<th>own weakness" not in page
    assert not any(row[7] for learner in learners_in(page)[0].values() for row in learner["skills"])
    reasons = read_table(school, "recommendations").query("kind == 'skill'")
    assert (reasons.reason.str.contains("weakest") == (reasons.course_id == "apart")).all()


def test_the_class_curve_rises_to_where_the_learners_end(report, school):
    page = report(school, "--course=alike")
    curve = json.loads(html.unescape(re.search("data-figure='(.*?)'", page)[1]))["data"][-1]
    paths = read_table(school, "trajectories").query("course_id == 'alike'").sort_values("position")
    ends = paths.groupby(["learner_id", "concept"]).expected_score.last()
    assert (curve["x"][0][:10], curve["x"][-1][:10]) == ("2024-03-01", "2024-03-30")
    assert curve["y"][-1] == pytest.approx(ends.mean(), abs=1e-4)
    assert curve["y"][-1] > curve["y"][0] + 0.15


def test_a_roster_names_learners_and_picks_a_class_and_is_not_stored(report, school, tmp_path, monkeypatch):
    rows = ["1,Same,9B", "2,Same,9B", "3,<b>Third</b>,9B", "4,,9B", "5,Elsewhere,9A", "999,Absent,9B"]
    roster = ["--roster", write(tmp_path / "roster.csv", "learner_id,name,group", *rows)]
    before, hidden = stored_files(school), [pseudonyms.pseudonym(KEY.encode(), str(n)) for n in range(5)]
    assert "none of its learners" in report(school, *roster, status=2)
    assert "Give --roster" in report(school, "--group=9B", status=2)
    monkeypatch.setenv(pseudonyms.KEY_VARIABLE, KEY)
    roster.append("--set=privacy.pseudonyms=true")

    whole, group = report(school, *roster), report(school, *roster, "--group=9B")

    assert len(learners_in(whole)[0]) == 120 and "Elsewhere" in whole and "6 learners, 5 are in this course" in whole
    assert set(learners_in(group)[0]) == {f"Same ({hidden[1]})", f"Same ({hidden[2]})", "<b>Third</b>", hidden[4]}
    assert "4 learners and 320 answers" in group and "nothing opened in this course: Absent" in group
    assert "Elsewhere" not in group and "<b>Third" not in group and hidden[0] not in group
    assert "group '9B'" in report(school, *roster, "--group=9B", "--learner=5", status=2)
    assert stored_files(school) == before


def test_a_large_class_is_cut_short_and_says_so(report, school, monkeypatch):
    monkeypatch.setattr("pipeline.report.learners.MOST_LEARNERS", 7)
    monkeypatch.setattr("pipeline.report.learners.MOST_POINTS", 7 * 4 * 10)
    monkeypatch.setattr("pipeline.report.learners.EVENTS_AT_ONCE", 200)
    page = report(school)
    learners, _ = learners_in(page)
    assert len(learners) == 7 and "Shown: 7 of 120 learners" in page
    numbers = {tuple(point[0] for point in row[-1]) for learner in learners.values() for row in learner["skills"]}
    assert numbers == {tuple(range(2, 21, 2))}


@pytest.mark.parametrize("width", [390, 1280])
def test_long_names_are_whole_and_in_sight_and_any_learner_can_be_found(report, school, browser, tmp_path, width):
    learners = list(learners_in(report(school, "--course=apart"))[0])
    page = browser.new_page(viewport={"width": width, "height": 800})
    page.goto((tmp_path / "report.html").as_uri())

    hidden = (
        "[...document.querySelectorAll('html, .scroll')].filter(one => one.scrollWidth > one.clientWidth + 1).length"
    )
    assert page.evaluate(hidden) == 0
    assert (
        f"{LONG}2" in page.inner_text(".learners") and "Mar 24" in page.locator(".learners .xtick").first.text_content()
    )
    page.fill("input[type=search]", learners[-1][:12].upper())
    assert page.input_value(".learners select") == learners[-1]
    link = page.locator("a[data-learner]").nth(2)
    link.click()
    assert page.input_value(".learners select") == link.inner_text()


def test_the_table_of_questions_sorts_by_number_and_by_name(report, school, browser, tmp_path):
    report(school)
    page = browser.new_page(viewport={"width": 390, "height": 800})
    page.goto((tmp_path / "report.html").as_uri())

    def after_choosing(heading):
        page.locator(".sortable").get_by_role("button", name=heading).click()
        return [float(text) for text in page.locator(f".sortable [data-label='{heading}']").all_text_contents()]

    rising = after_choosing("item-rest correlation")
    assert after_choosing("question") == list(range(80))
    assert after_choosing("question") == list(range(80))[::-1]
    assert rising == sorted(rising) and rising[0] < rising[-1]


def test_it_opens_offline_draws_a_picked_learner_and_keeps_text_as_text(learntrace, browser, tmp_path):
    rng = np.random.default_rng(0)
    design = designs.assignments(300, rng, concepts=3, questions=45, resources=3)
    log = simulate(design, Config(model="sparfa"), rng).log
    log = log.replace({"learner001": HOSTILE, "learner002": "=1+1", "skill1": "<b>bold</b>", "r01": "<img src=x>"})
    log.assign(course_id=HOSTILE).to_csv(tmp_path / "log.csv", index=False)
    options = ["--warehouse", tmp_path / "w", "--set=fit.max_iterations=10"]
    learntrace("run", tmp_path / "log.csv", "--model=sparfa", *options)
    learntrace("report", *options, "--out", tmp_path / "report.html", "--learner", "=1+1", HOSTILE)

    page, problems, requests = browser.new_page(), [], []
    page.on("console", lambda message: problems.append(message.text) if message.type == "error" else None)
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    picker = page.locator(".learners")
    assert picker.locator("option").all_text_contents() == ["=1+1", HOSTILE]
    first = picker.locator(".parts").inner_text()

    picker.locator("select").select_option(index=1)

    picker.locator(".point").first.wait_for(state="attached")
    assert picker.locator(".parts").inner_text() != first and picker.locator(".point").count() > 40
    assert page.locator(".chart:visible").count() == page.locator(".chart.js-plotly-plot:visible").count() >= 9
    drawn = page.locator("svg text").all_text_contents()
    assert "<b>bold</b>" in drawn and any("<img src=x>" in text for text in drawn)
    assert "<b>bold</b>" in picker.inner_text()
    assert HOSTILE in page.inner_text("h1") and not page.locator("svg a, img, h1 *").count()
    assert "engagement needs the times" in page.inner_text("body")
    assert (problems, requests) == ([], [page.url])


def test_a_timed_course_has_every_part_and_bad_choices_are_explained(report, warehouse):
    page = report(warehouse)
    assert all(text in page for text in ["Active time", "were followed", "Calibration", "timestamp is not a time"])
    assert "no course 'poetry'" in report(warehouse, "--course", "poetry", status=2)
    assert "no learner 'nobody'" in report(warehouse, "--learner", "nobody", status=2)
