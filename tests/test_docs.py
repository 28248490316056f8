import re
import shutil
from pathlib import Path

import duckdb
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


def test_the_queries_and_the_python_example_run(published, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export(Warehouse(str(shutil.copytree(published / "warehouse", "demo/warehouse"))), "docs.duckdb")
    with duckdb.connect("docs.duckdb") as database:
        assert any([database.sql(query).fetchall() for query in blocks("sql")])  # noqa: C419 (each must run)
    for example in blocks("python"):
        exec(example, {})
    assert (tmp_path / "model.npz").exists()
