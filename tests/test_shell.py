"""Every command that the docs show, each in a fresh process, on a small course and with short fits."""

import re
import shlex
import shutil

import pyarrow as pa
import pytest
from deltalake import write_deltalake

from pipeline.cli.arguments import parser
from pipeline.warehouse.maintenance.check import check
from pipeline.warehouse.store import Warehouse
from tests import shell
from tests.helpers import QUICK_FIT, read_table, write
from tests.test_docs import blocks
from tests.warehouse.nights import unpack

SHOWN = sorted({line.strip() for block in blocks("sh") for line in re.findall(r"^learntrace ([^#>\n]*)", block, re.M)})
NO_GRID = "--set=tune={concepts: [], loading_sparsity: [], transition_sparsity: [], prior_variance: []}"
# What a command must say, where its exit status and an undamaged warehouse would not show that it worked.
SAYS = {
    "backfill": "Published run|a dry run",
    "erase": "Erased|would remove",
    "evaluate": "[1-9][0-9,]* held-out",
    "fit": "Published run 3",
    "inspect": "525 read|6 read = 6 kept",
    "rollback": "Published run 3",
    "run": 'Published run 3|"run": 3',
    "trace": "Published run 3",
}


def test_the_docs_show_every_command():
    commands = re.findall(r"^    (\w+) ", parser().format_help(), re.MULTILINE)
    assert len(commands) > 15
    assert set(commands) == {line.split()[0] for line in SHOWN}


def with_a_lake(line, folder):
    """The line, with a small table in the place of any in a lake. Spark can read a folder as a table too."""
    answers = pa.table({"learner_id": ["new"], "item_id": ["q"], "correct": [1], "timestamp": ["2025-01-14"]})
    write_deltalake(folder, answers.append_column("loaded_at", pa.array([1])))
    (file,) = folder.glob("*.parquet")
    return line.replace("/lake/answers", str(folder)).replace("lake.school.answers", f"parquet.`{file}`")


@pytest.mark.slow
@pytest.mark.parametrize("line", [line for line in SHOWN if "quizzes" not in line])
def test_a_command_of_the_docs_runs(line, tmp_path):
    warehouse = unpack(tmp_path)
    line = with_a_lake(line, tmp_path / "answers")
    shutil.copytree(warehouse, tmp_path / "demo" / "warehouse")
    write(tmp_path / "quiz.csv", "student,q001,q002", "learner01,1,0", "learner02,0,1", "learner03,1,1")
    write(tmp_path / "roster.csv", "learner_id,name,sex", *(f"learner{n:02},N{n},{'fm'[n < 10]}" for n in range(40)))
    if "--config quiz.yaml" in line:
        shell.learntrace(tmp_path, "inspect", "quiz.csv", "--write-config", "quiz.yaml")
    # The small course has fewer learners, whose ids have two digits.
    arguments = shlex.split(line.replace("learner012", "learner011").replace("learner0", "learner"))

    done = shell.learntrace(tmp_path, *arguments, *QUICK_FIT, "--set=evaluate.folds=2", NO_GRID)

    assert re.search(SAYS.get(arguments[0], "."), done.stdout), done.stdout
    assert not check(Warehouse(str(warehouse))).problems


@pytest.mark.slow
def test_the_worked_example_gives_the_output_that_it_shows(tmp_path):
    folder = shutil.copytree(shell.ROOT / "docs" / "example", tmp_path / "example")
    page = (shell.ROOT / "docs" / "example.md").read_text()
    steps = re.findall(r"```sh\nlearntrace ([^\n]*)\n```\n\n(?:```text\n(.*?)```)?", page, re.DOTALL)
    assert [line.split()[0] for line, _ in steps] == ["inspect", "run", "report"]
    for line, shown in steps:
        assert shown in shell.learntrace(folder, *shlex.split(line)).stdout.replace(f"{folder}/", "")

    scores = read_table(folder / "warehouse", "learner_state").groupby("concept").expected_score
    for skill, own in scores:
        assert f"| {skill} | {own.median():.0%} | {len(own)} | {(own < 0.5).sum()} |" in page
    assert list(read_table(folder / "warehouse", "content_flags").query("flag == 'mis-keyed'").item_id) == ["205"]


@pytest.mark.slow
def test_two_backfills_and_a_run_give_the_events_of_one_run(real_data, tmp_path):
    logs = [real_data / "memphis", "--set=fit.max_iterations=1", "--warehouse"]
    shell.learntrace(tmp_path, "backfill", *logs, "pieces", "--from", "2015-10-28", "--to", "2030-01-01")
    first = len(read_table(tmp_path / "pieces", "events"))
    shell.learntrace(tmp_path, "backfill", *logs, "pieces", "--from", "2000-01-01", "--to", "2015-10-27")
    assert " 0 kept" in shell.learntrace(tmp_path, "run", *logs, "pieces").stdout
    shell.learntrace(tmp_path, "run", *logs, "whole")

    pieces, whole = (read_table(tmp_path / name, "events") for name in ("pieces", "whole"))
    assert 0 < first < len(whole)
    assert pieces.equals(whole)
