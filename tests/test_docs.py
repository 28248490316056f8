import re
import shutil
from pathlib import Path

import duckdb
import pytest
import yaml

from pipeline.config import Config, Section, keys
from pipeline.warehouse import dictionary
from pipeline.warehouse.export import export
from pipeline.warehouse.store import Warehouse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def blocks(language):
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def test_the_data_dictionary_matches_the_schemas():
    assert (ROOT / "docs" / "tables.md").read_text() == dictionary.page() + "\n"


def test_every_setting_is_listed_with_its_default():
    def default(key):
        value = Config()
        for name in key.split("."):
            value = getattr(value, name)
        return value

    page = (ROOT / "docs" / "configuration.md").read_text().partition("## All settings")[2]
    rows = re.findall(r"^\| `(\S+)` \| (.*?) \|", page, re.MULTILINE)
    listed = {key: text for key, text in rows if key != "input.columns.*"}
    assert set(listed) == {key for key in keys() if not isinstance(default(key), Section) and ".columns." not in key}
    assert Config().changed({key: yaml.safe_load(text) for key, text in listed.items()}) == Config()


@pytest.fixture(scope="module")
def demo(published, tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    warehouse = shutil.copytree(published / "warehouse", folder / "demo" / "warehouse")
    export(Warehouse(str(warehouse)), f"{folder}/analytics.duckdb")
    return folder


@pytest.mark.parametrize("query", blocks("sql"), ids=lambda query: re.findall(r"FROM (\w+)", query)[-1])
def test_each_query_finds_rows(demo, query):
    with duckdb.connect(demo / "analytics.duckdb") as database:
        assert database.sql(query).fetchall()


def test_the_python_examples_run(demo, monkeypatch):
    monkeypatch.chdir(demo)
    for example in blocks("python"):
        exec(example, {})
    assert (demo / "model.npz").exists()


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    return {re.sub(r"[^\w\- ]", "", one).lower().replace(" ", "-") for one in re.findall(r"(?m)^#+ (.*)", prose)}


def test_every_link_leads_somewhere_and_every_page_is_in_the_index():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    assert broken == []
    index = (ROOT / "docs" / "README.md").read_text()
    assert {*re.findall(r"\]\(([\w-]+\.md)\)", index), "README.md"} == {page.name for page in PAGES}


def test_the_architecture_page_names_only_what_exists():
    paths = set(re.findall(r"`((?:\w+/)+[\w.]*)`", (ROOT / "docs" / "architecture.md").read_text()))
    assert len(paths) > 30
    assert [path for path in paths if not ((ROOT / path).exists() or (ROOT / "pipeline" / path).exists())] == []
