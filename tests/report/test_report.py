import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from pipeline.config import Config
from pipeline.models.simulation import designs, simulate

HOSTILE = "</script><script>alert(1)</script><a href='//example.invalid'>\"%{x}"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]


def test_it_opens_offline_draws_a_picked_learner_and_keeps_text_as_text(learntrace, unchecked, tmp_path):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    rng = np.random.default_rng(0)
    log = simulate(
        designs.assignments(300, rng, concepts=3, questions=45, resources=3), Config(model="sparfa"), rng
    ).log
    log = log.replace({"learner001": HOSTILE, "learner002": "=1+1", "skill1": "<b>bold</b>", "r01": "<img src=x>"})
    log.assign(course_id=HOSTILE).to_csv(tmp_path / "log.csv", index=False)
    options = ["--warehouse", tmp_path / "w", "--set=fit.max_iterations=10"]
    learntrace("run", tmp_path / "log.csv", "--model=sparfa", *options)
    learntrace("report", *options, "--out", tmp_path / "report.html", "--learner", "=1+1", HOSTILE)

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=OFFLINE).new_page()
        problems, requests = [], []
        page.on("console", lambda message: problems.append(message.text) if message.type == "error" else None)
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        picker = page.locator(".picker").first
        second = picker.locator(".option").nth(1)
        assert picker.locator("option").all_text_contents() == ["=1+1", HOSTILE]
        assert not second.locator("svg").count()

        picker.locator("select").select_option(index=1)

        second.locator(".js-fill").first.wait_for(state="attached")
        assert second.is_visible() and second.locator(".point").count() > 40
        assert page.locator(".chart:visible").count() == page.locator(".chart.js-plotly-plot:visible").count() >= 9
        drawn = page.locator("svg text").all_text_contents()
        assert "<b>bold</b>" in drawn and any("<img src=x>" in text for text in drawn)
        assert HOSTILE in page.inner_text("h1") and not page.locator("svg a, img, h1 *").count()
        assert "engagement needs the times" in page.inner_text("body")
        assert (problems, requests) == ([], [page.url])


def test_a_timed_course_has_every_part_and_bad_choices_are_explained(learntrace, warehouse, tmp_path, monkeypatch):
    command = ["report", "--warehouse", warehouse, "--out", tmp_path / "report.html"]
    monkeypatch.setattr("pipeline.report.learners.USUAL_LEARNERS", 7)
    learntrace(*command)
    page = (tmp_path / "report.html").read_text()
    assert page.count("<option>") == 7 and "Shown: 7 of 40 learners" in page
    assert all(text in page for text in ["Active time", "were followed", "Calibration", "timestamp is not a time"])
    assert "no course 'poetry'" in learntrace(*command, "--course", "poetry", status=2).err
    assert "no learner 'nobody'" in learntrace(*command, "--learner", "nobody", status=2).err
