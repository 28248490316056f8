"""A warehouse's life, drawn by Hypothesis. After each command, its tables must be what the reference says."""

import contextlib
import io
import json
import shutil
import tempfile
from copy import deepcopy
from dataclasses import replace
from datetime import date, timedelta
from itertools import count
from pathlib import Path
from unittest import mock

import pyarrow.parquet as pq
from deltalake import DeltaTable
from hypothesis import note
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from pipeline.cli import main
from pipeline.warehouse import deltalog
from pipeline.warehouse.storage.folder import Storage
from tests.helpers import without_suites
from tests.lives import logs, reference
from tests.lives.logs import FIRST_DAY, FORMATS, ITEMS, LEARNERS, File, Table

STORAGE_CALLS = [(Storage, "put"), (Storage, "delete"), (deltalog, "create"), (deltalog, "swap")]
# At which storage call, whether that call still takes effect, and whether the process is dead from then on.
FAULTS = st.one_of(st.none(), st.none(), st.tuples(st.integers(1, 45), st.booleans(), st.booleans()))
SETTINGS = st.fixed_dictionaries(
    {
        "input.time_zone": st.sampled_from([None] * 6 + list(reference.ZONES)),
        "sessions.idle_minutes": st.sampled_from([None] * 8 + [10, 30]),
        "fit.block_events": st.sampled_from([None] * 8 + [4, 2]),  # which doubles the buckets
    }
)
TAGGED = ["course_id", "item_id", "skills"]
DAYS = st.lists(st.integers(FIRST_DAY - 1, FIRST_DAY + 4), min_size=2, max_size=2).map(sorted)


@contextlib.contextmanager
def failing(at, takes_effect, is_kill):
    calls = count(1)

    def wrapped(real):
        def call(*arguments, **options):
            number = next(calls)
            if number < at or (number > at and not is_kill):
                return real(*arguments, **options)
            if number == at and takes_effect:
                real(*arguments, **options)
            raise KeyboardInterrupt if is_kill else OSError("The store failed")

        return call

    with contextlib.ExitStack() as patches:
        for owner, name in STORAGE_CALLS:
            patches.enter_context(mock.patch.object(owner, name, wrapped(getattr(owner, name))))
        yield


class Life(RuleBasedStateMachine):
    engine, is_whole = "local", False  # whether it also runs the suites, and fits and traces a model

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp(prefix="life-"))
        (self.folder / "logs").mkdir()
        self.path, self.files, self.table = self.folder / "warehouse", [], None
        self.expected, self.restorable, self.catalog = reference.Warehouse(), {}, {}
        self.numbers, self.steps, self.patches = count(1), 0, contextlib.ExitStack()
        # A rollback then shows whether the first night's `keep_runs` was remembered.
        self.patches.enter_context(mock.patch("pipeline.warehouse.maintenance.vacuum.KEPT_RUNS", 2))
        if not self.is_whole:
            self.patches.enter_context(without_suites())
            for step in ("fitting.fit", "learners.trace"):
                self.patches.enter_context(mock.patch(f"pipeline.workflows.steps.{step}", lambda draft, _: draft))

    def teardown(self):
        self.patches.close()
        shutil.rmtree(self.folder)

    @initialize(kinds=st.sets(st.sampled_from([*FORMATS, "table"]), min_size=1), corrects=st.booleans(), data=st.data())
    def first_night(self, kinds, corrects, data):
        self.kinds, self.corrects = sorted(kinds), corrects
        self.add(data)
        self.night(data, {}, data.draw(FAULTS))

    @rule(data=st.data(), settings=SETTINGS, fault=FAULTS)
    def night(self, data, settings, fault):
        self.change(data)
        self.command("run" if self.is_whole else "ingest", self.folder / "logs", *self.flags(settings), fault=fault)
        self.take(settings)
        self.expected.night(self.logs, settings.get("input.time_zone"), self.corrects)
        self.compare()

    @rule(data=st.data(), settings=SETTINGS, fault=FAULTS)
    def another_night(self, data, settings, fault):
        self.night(data, settings, fault)

    @rule(
        data=st.data(),
        settings=SETTINGS,
        days=st.one_of(DAYS, DAYS, st.none()),
        course=st.sampled_from([None, None, "default", "art"]),
        step=st.sampled_from([1000, 5, 1]),
        replaces=st.sampled_from([True, True, True, False]),
        fault=FAULTS,
    )
    def backfill(self, data, settings, days, course, step, replaces, fault):
        self.change(data)
        if not self.logs:
            return
        left_out = data.draw(st.sets(st.sampled_from([log.name for log in self.logs]), max_size=len(self.logs) - 1))
        given, course = [log for log in self.logs if log.name not in left_out], course or (None if days else "default")
        flags = [*(log.path for log in given), *self.flags(settings | {"backfill.step_events": step})]
        flags += [
            f"--{name}={date(1970, 1, 1) + timedelta(day)}"
            for name, day in zip(["from", "to"], days or [], strict=False)
        ]
        flags += [f"--course={course}"] * bool(course) + ["--keep-existing"] * (not replaces)
        before = deepcopy(self.expected)
        self.take(settings)
        if not self.expected.backfill(given, settings["input.time_zone"], self.corrects, days, course, replaces):
            self.expected = before
            self.command("backfill", *flags, status=2)
        else:
            if self.expected.idle == before.idle and data.draw(st.booleans()):
                foretold = json.loads(self.command("backfill", *flags, "--dry-run", "--json"))["events"]
                assert list(foretold.values()) == differences(before.events, self.expected.events)
            self.command("backfill", *flags, fault=fault)
        self.compare()

    @rule(data=st.data(), zone=st.sampled_from([None, *reference.ZONES]), days=st.none() | DAYS, replaces=st.booleans())
    def backfill_day_by_day(self, data, zone, days, replaces):
        self.backfill(data, {"input.time_zone": zone}, days, None, 1, replaces, None)

    @precondition(lambda self: self.restorable)
    @rule(data=st.data(), fault=FAULTS)
    def rollback(self, data, fault):
        run = data.draw(st.sampled_from(sorted(self.restorable)))
        self.command("rollback", "--to", run, fault=fault)
        self.expected = replace(deepcopy(self.restorable[run]), erased=self.expected.erased)
        self.compare()

    @precondition(lambda self: self.restorable)
    @rule(command=st.sampled_from(["vacuum", "compact", "erase"]), learner=st.sampled_from(LEARNERS), fault=FAULTS)
    def upkeep(self, command, learner, fault):
        flags = {"vacuum": ["--keep-runs=2"], "compact": [], "erase": ["--learner", learner]}[command]
        self.command(command, *flags, fault=fault)
        if command == "erase":
            self.expected.erased.add(learner)
            self.restorable.clear()
            assert not [
                path for path in self.path.rglob("*.parquet") if learner in str(pq.read_table(path).to_pylist())
            ]
        if command == "vacuum":
            self.restorable = {run: kept for run, kept in self.restorable.items() if run >= len(self.read("runs")) - 1}
        self.compare()

    @property
    def logs(self):
        return self.files + [self.table] * bool(self.table)

    def change(self, data):
        """What happens upstream between two commands."""
        changes = [self.add, self.add, self.add, self.mend_catalog]
        changes += [self.grow, self.grow, self.edit, self.repeat, self.rotate] if self.files else []
        changes += [self.regrade] * 2 if self.attempts else []
        changes += [self.commit, self.commits] * 2 if self.table else []
        for number in data.draw(st.lists(st.integers(0, len(changes) - 1), min_size=1, max_size=4)):
            changes[number](data)

    def add(self, data):
        if (kind := data.draw(st.sampled_from(self.kinds))) == "table":
            self.table = self.table or Table(self.folder / "logs")
            self.table.write(data.draw(TABLE_ROWS), "append")
        else:
            self.files.append(File(self.folder / "logs", next(self.numbers), kind))
            self.grow(data, self.files[-1], [])

    def grow(self, data, file=None, start=None):
        if file := file or self.some_file(data):
            new = data.draw(st.lists(FORMATS[file.kind][0], min_size=start is not None, max_size=5))
            cut = data.draw(st.sampled_from([0, 0, 0, 1, 2, 4, 9])) if new else 0
            file.write((file.coming if start is None else start) + new, cut)

    def edit(self, data):
        """A row gets a time that no other has, and some rows go."""
        if file := self.some_file(data):
            rows = file.coming[data.draw(st.integers(0, len(file.coming) - 1)) :]
            n, shift = data.draw(st.integers(0, len(rows) - 1)), data.draw(st.sampled_from([0, -reference.DAY]))
            time = rows[n].time + shift + 100 + next(self.numbers)
            graded = time if rows[n].role == "regrade" else rows[n].graded
            file.write([*rows[:n], replace(rows[n], time=time, graded=graded), *rows[n + 1 :]])

    @property
    def attempts(self):
        return [row for file in self.files if file.kind == "caliper.jsonl" for row in file.coming]

    def regrade(self, data):
        """A file of its own gives an attempt another grade, some days later."""
        if attempts := self.attempts:
            row, days = attempts[data.draw(st.integers(0, len(attempts) - 1))], data.draw(st.integers(1, 6))
            self.files.append(File(self.folder / "logs", next(self.numbers), "caliper.jsonl"))
            self.files[-1].write([replace(row, score=1 - row.score, graded=row.graded + days * reference.DAY)])

    def repeat(self, data):
        if file := self.some_file(data):
            self.files.append(File(self.folder / "logs", next(self.numbers), file.kind))
            self.files[-1].write(file.coming)

    def rotate(self, data):
        if file := self.some_file(data):
            self.files.remove(file)
            file.path.unlink()

    def some_file(self, data):
        return self.files[data.draw(st.integers(0, len(self.files) - 1))] if self.files else None

    def commits(self, data):
        self.table.recompute_statistics()
        for _ in range(data.draw(st.integers(1, 2))):
            self.commit(data)

    def commit(self, data):
        delta, which = DeltaTable(self.table.path), f"learner_id = '{data.draw(st.sampled_from(LEARNERS))}'"
        which += data.draw(st.sampled_from(["", " AND item_id = 'q0'"]))
        match data.draw(
            st.sampled_from(["delete", "regrade", "merge", "overwrite", "vacuum", "optimize", "statistics"])
        ):
            case "delete":
                delta.delete(which)
            case "regrade":
                delta.update({"correct": "1 - correct"}, predicate=which)
            case "merge":
                delta.update({"learner_id": "'kid2'"}, predicate=which)
            case "optimize":
                delta.optimize.compact()
            case "statistics":
                self.table.recompute_statistics()
            case kind:
                self.table.write(data.draw(TABLE_ROWS) + sorted(self.table.rows, key=repr)[::2], "overwrite")
                if kind == "vacuum":
                    DeltaTable(self.table.path).vacuum(0, dry_run=False, enforce_retention_duration=False)
                    self.table.epoch += 1

    def mend_catalog(self, data):
        self.catalog[data.draw(st.sampled_from(ITEMS))] = data.draw(st.sampled_from(["ratios", "shares"]))
        (self.folder / "catalog.csv").write_text(
            "\n".join(map(",".join, [("item_id", "skills"), *self.catalog.items()]))
        )

    def flags(self, settings):
        if not (self.path / "runs" / "_delta_log").exists():
            settings = settings | {"upkeep.keep_runs": "all"}
        always = {
            "fit.max_iterations": 1,
            "clean.max_reject_share": 1,
            "clean.changed_rows": "apply" if self.corrects else None,
        }
        always["input.catalog"] = self.folder / "catalog.csv" if self.catalog else None
        return [f"--set={key}={value}" for key, value in (always | settings).items() if value]

    def take(self, settings):
        self.expected.zone = settings.get("input.time_zone") or self.expected.zone
        self.expected.idle = 60 * (settings.get("sessions.idle_minutes") or 0) or self.expected.idle
        self.expected.catalog |= self.catalog

    def command(self, *arguments, fault=None, status=0):
        """After a fault, the same command is given again."""
        note(" ".join(map(str, arguments)))
        arguments = [*map(str, arguments), f"--warehouse={self.path}", f"--set=engine={self.engine}"]
        if fault:
            with failing(*fault), contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                main(arguments)
        with contextlib.redirect_stdout(out := io.StringIO()), contextlib.redirect_stderr(err := io.StringIO()):
            assert main(arguments) == status, err.getvalue()
        return out.getvalue()

    def read(self, table):
        files = DeltaTable(self.path / table).file_uris()
        return [row for file in files for row in pq.read_table(file, partitioning=None).to_pylist()]

    def compare(self):
        self.steps += 1
        if not (self.path / "runs" / "_delta_log").exists():
            assert not self.expected.events
            self.expected = reference.Warehouse()  # There is none yet to remember any settings.
            return
        events = sorted(self.read("events"), key=lambda row: (row["learner_id"], row["course_id"], row["position"]))
        columns = ["event_id", "learner_id", "course_id", "item_id", "timestamp", "score", "duration", "skills"]
        assert [[row[name] for name in columns] for row in events] == list(map(described, self.expected.events))
        sessions = [
            (
                row["learner_id"],
                row["course_id"],
                row["started_at"].timestamp(),
                row["ended_at"].timestamp(),
                row["events"],
            )
            for row in self.read("sessions")
        ]
        assert sorted(sessions) == reference.sessions(self.expected.events, self.expected.idle)
        spans = [
            (*(row[name] for name in TAGGED), row["uses"], row["first_time"], row["last_time"])
            for row in self.read("internal/item_counts")
        ]
        assert set(reference.spans_of_tags(self.expected.events)) <= set(spans)
        if self.is_whole and self.read("runs")[-1]["traced_run"]:
            answers = {(row["event_id"], row["position"]) for row in events if row["kind"] == "answer"}
            assert {(row["event_id"], row["position"]) for row in self.read("predictions")} == answers
        self.command("check")
        self.restorable[len(self.read("runs"))] = deepcopy(self.expected)


TABLE_ROWS = st.lists(logs.rows(logs.PLAIN, own_id=st.one_of(st.none(), logs.IDS)), min_size=1, max_size=5)


def described(row):
    return [row.id, *row.identity, logs.moment(row.time), row.score, row.duration, row.tags]


def differences(before, after):
    """How many events are added, changed and removed."""
    old, new = ({(row.id, row.learner): described(row) for row in events} for events in (before, after))
    return [len(new.keys() - old), sum(old[one] != new[one] for one in old.keys() & new), len(old.keys() - new)]
