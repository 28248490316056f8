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
from tests.helpers import QUICK_FIT, read_table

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

    rows = re.findall(r"^\| `(\S+)` \| (.*?) \|", (ROOT / "docs" / "configuration.md").read_text(), re.MULTILINE)
    listed = {key: text for key, text in rows if key != "input.columns.*"}
    assert set(listed) == {key for key in keys() if not isinstance(default(key), Section) and ".columns." not in key}
    assert Config().changed({key: yaml.safe_load(text) for key, text in listed.items()}) == Config()


@pytest.mark.slow
def test_the_commands_shown_run(learntrace, unchecked, published, tmp_path, monkeypatch):
    """On a small course, with short fits."""
    monkeypatch.chdir(tmp_path)
    for name in ("warehouse", "demo/warehouse"):
        shutil.copytree(published / "warehouse", name)
    commands = [line.strip() for block in blocks("sh") for line in re.findall(r"^learntrace ([^#>\n]*)", block, re.M)]
    events = read_table(published / "warehouse", "events")
    events.to_csv("log.csv", index=False)
    grid = "--set=tune={concepts: [], loading_sparsity: [], transition_sparsity: [], prior_variance: []}"
    shown = {}
    for command in dict.fromkeys(commands):
        # One file is quicker to read than a folder, and the small course's ids have two digits.
        arguments = [
            tmp_path / "log.csv" if word == "logs/" else word for word in command.replace("ner0", "ner").split()
        ]
        shown[command] = learntrace(*arguments, *QUICK_FIT, "--set=evaluate.folds=2", grid).out

    assert len(shown) > 10 and all(shown.values())
    compared = shown["evaluate --train logs/ --model skills,sparfa,bkt"]
    assert f"{events.correct.count():,} held-out answers" in compared
    assert [line.split()[0] for line in compared.splitlines()[2::2]] == ["skills", "sparfa", "bkt", "question-mean"]


def test_the_queries_and_the_python_example_run(published, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export(Warehouse(str(shutil.copytree(published / "warehouse", "demo/warehouse"))), "docs.duckdb")
    with duckdb.connect("docs.duckdb") as database:
        assert any([database.sql(query).fetchall() for query in blocks("sql")])  # noqa: C419 (each must run)
    for example in blocks("python"):
        exec(example, {})
    assert (tmp_path / "model.npz").exists()
