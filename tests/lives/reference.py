"""What the docs say that a warehouse holds, in plain Python. It imports nothing of the product."""

import hashlib
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from itertools import pairwise

DAY, HOUR = 86_400, 3_600
ZONES = {"UTC": 0, "Asia/Dubai": 4 * HOUR}


@dataclass(frozen=True)
class Row:
    learner: str
    item: str
    time: int  # in seconds
    score: float | None = None  # None for a video
    duration: float | None = None
    course: str = "default"
    own_id: str | None = None
    role: str | None = None  # echo, player, regrade or void
    verb: str | None = None
    graded: int | None = None
    # What follows is no part of a version.
    part_of: str | None = field(default=None, compare=False)
    is_local: bool = field(default=False, compare=False)  # its time has no zone
    zone: str | None = field(default=None, compare=False)  # that it was read in
    tags: str | None = field(default=None, compare=False)
    source: str | None = field(default=None, compare=False)
    corrects: bool = field(default=False, compare=False)
    arrived: int = field(default=0, compare=False)
    first_score: float | None = field(default=None, compare=False)

    @property
    def id(self):
        kind, numbers = "resource" if self.score is None else "answer", [self.score, None, self.duration]
        content = [self.learner, self.course, self.item, kind, *("" if n is None else repr(n) for n in numbers)]
        return self.own_id or hashlib.md5("\x1f".join([*content, f"{self.time}000000"]).encode()).hexdigest()

    @property
    def identity(self):
        return self.learner, self.course, self.item

    @property
    def event(self):
        return self.id, self.identity


def grouped(rows, key):
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups.values()


def one_for_each_id(rows):
    for rivals in grouped(rows, lambda row: row.id):
        rivals = [row for row in rivals if row.identity == rivals[0].identity]
        times = [row.graded or 0 for row in rivals]
        first, last = (best([row for row in rivals if (row.graded or 0) == end(times)]) for end in (min, max))
        first = replace(first, first_score=first.score)
        yield replace(first, own_id=first.id, score=last.score, graded=last.graded) if any(times) else first


def best(rivals):
    return rivals[rivals.index(next((row for row in reversed(rivals) if row.corrects), rivals[0]))]


def is_echo(row, other):
    if not (row.verb and other.verb) or (row.first_score >= 0.5) != (other.first_score >= 0.5):
        return False
    apart = abs(row.time - other.time)
    return apart == 0 or (apart <= 10 and row.verb != other.verb) if row.role else apart == 0 and row.verb == other.verb


def events(rows, idle):
    """In the order of their positions."""
    regrades = [row for row in rows if row.role == "regrade"]
    found = []
    for some in grouped(one_for_each_id(row for row in rows if row.role != "regrade"), lambda row: row.identity):
        standing, uses = [], []
        for row in sorted(some, key=lambda row: (row.role == "echo", row.time, row.id)):
            if row.role != "player":
                standing += [] if any(is_echo(row, other) for other in standing) else [row]
            elif uses and row.time - uses[-1][-1].time <= idle:
                uses[-1].append(row)
            else:
                uses.append([row])
        standing.sort(key=lambda row: (row.time, row.id))
        for regrade in sorted(regrades, key=lambda row: (row.time, row.score)):
            before = [
                n for n, row in enumerate(standing) if row.identity == regrade.identity and row.time <= regrade.time
            ]
            if before and regrade.time > (some_grade(some, standing[before[-1]]) or 0):
                answer = standing[before[-1]]
                standing[before[-1]] = replace(answer, own_id=answer.id, score=regrade.score, graded=regrade.time)
        found += standing + [replace(use[0], duration=float(use[-1].time - use[0].time) or None) for use in uses]
    return sorted(found, key=lambda row: (row.learner, row.course, row.time, row.item, row.id))


def some_grade(rows, answer):
    return next(row.graded for row in rows if row.id == answer.id)


def sessions(events, idle):
    """Each one's learner, course, start, end and events."""
    found = []
    for track in grouped(events, lambda row: (row.learner, row.course)):
        cuts = [0, *(n for n, (a, b) in enumerate(pairwise(track), 1) if b.time - a.time > idle), len(track)]
        found += [(*track[0].identity[:2], track[a].time, track[b - 1].time, b - a) for a, b in pairwise(cuts)]
    return sorted(found)


def spans_of_tags(events):
    """Of each item with several sets of tags, each set's course, item, tags, uses, and first and last time."""
    for item in grouped(events, lambda row: (row.course, row.item)):
        if len(sets := grouped(item, lambda row: row.tags)) > 1:
            for some in sets:
                times = [row.time for row in some]
                yield some[0].course, some[0].item, some[0].tags or "", len(some), min(times), max(times)


@dataclass
class Memory:
    """Of one file or table."""

    name: str = ""
    shape: str = ""
    stamp: object = None  # when a night last read it
    rows: tuple = ()  # that it read then
    zones: tuple = ()  # that its stored rows were read in, the latest last
    until: dict = field(default_factory=dict)  # for each of those zones but the latest, the command that gave it up
    start: object = None
    text: object = None
    set_in: int = 0  # the command that gave it its zone
    rank: tuple = ()  # its place in the order of arrival, which a copy shares with its original
    halves: tuple = ()  # the lines that were read while half written, each with its zone
    epoch: object = None  # of a table, while its stored rows are those that a night read


@dataclass
class Warehouse:
    rows: list = field(default_factory=list)  # in the order of their arrival
    voided: set = field(default_factory=set)
    wholes: set = field(default_factory=set)
    erased: set = field(default_factory=set)
    catalog: dict = field(default_factory=dict)
    memory: dict = field(default_factory=dict)  # in the order of first arrival
    zone: str = "UTC"
    idle: int = 1800
    commands: int = 0
    zone_given_in: int = 0  # the last command that changed the zone with no file to read
    last_zone: str = "UTC"

    @property
    def events(self):
        return events([row for row in self.rows if self._is_kept(row)], self.idle)

    def night(self, logs, zone, corrects):
        if logs and all(self._of(log).zones[-1:] == (self.zone,) for log in logs):
            self.last_zone = self.zone  # It is no change for these.
        for log, earlier, now in self._opened([one for one in logs if one.stamp != self._of(one).stamp], zone):
            memory, new = self.memory[log.name], self._read(log, log.rows, now, corrects)
            if log.is_table:
                self._follow(log, memory, new, is_whole=memory.epoch != log.epoch or set(earlier.zones) != {now})
            else:
                old = [row for then in set(earlier.zones) - {now} for row in self._read(log, log.rows, then)]
                old = [row for row in old if self._may_be_misread(row, earlier)]
                old += [
                    row for half, then in earlier.halves if log.continues(half) for row in self._read(log, [half], then)
                ]
                gone = [row for row in old if row not in new]
                self.rows = [
                    row for row in self.rows if row.source == "table" or row.arrived == self.commands or row not in gone
                ]
                self._add(new, memory, is_again=bool(earlier.zones))
            memory.stamp, memory.rows, memory.zones, memory.epoch = log.stamp, tuple(new), (now,), log.epoch
            memory.halves, memory.until = ((log.half, now),) if log.half else (), {}

    def backfill(self, logs, zone, corrects, days, course, replaces):
        """Returns False if the logs have nothing in the range."""
        lines, known, stored, kept = [], {}, self.events, list(filter(self._is_kept, self.rows))
        for log, earlier, now in self._opened(logs, zone):
            known[log.name] = earlier
            readings = [self._read(log, log.rows, one, corrects) for one in [now, *set(earlier.zones) - {now}]]
            lines += zip(*readings, strict=True)
            memory = self.memory[log.name]
            memory.zones = (*earlier.zones, now)
            memory.until = {then: earlier.until.get(then, self.commands) for then in set(earlier.zones) - {now}}
            memory.halves = earlier.halves + (((log.half, now),) if log.half else ())
            memory.epoch = memory.epoch if memory.stamp == log.stamp else None
        lines = [line for line in lines if not self._is_total(line[0])]
        first, end = (day * DAY - ZONES[self.zone] for day in (days[0], days[1] + 1)) if days else (0, float("inf"))
        in_logs = {new.course for new, *_ in lines if first <= new.time < end}
        theirs = {row.course for row in stored if row.source in {earlier.name for earlier in known.values()}}
        theirs &= {row.course for row in stored if replaces and first <= row.time < end}
        courses = {course} & (in_logs | theirs) if course else in_logs

        def is_inside(row):
            return first <= row.time < end and row.course in courses

        inside = [row for line in lines for row in line] + kept
        ids = {row.own_id for row in inside if replaces and row.own_id and is_inside(row)}
        lines = [line for line in lines if line[0].own_id in ids or any(map(is_inside, line))]
        new, old = [line[0] for line in lines], [row for line in lines for row in line[1:]]

        def is_replaced(row):
            grades = [other.graded for other in new if (other.own_id, other.learner) == (row.id, row.learner)]
            is_later_grade = any(grades) and row.graded and max(filter(None, grades)) < row.graded >= end
            return replaces and (is_inside(row) or grades) and not is_later_grade

        self.rows = [row for row in self.rows if not is_replaced(row)]
        old = [row for row in old if self._may_be_misread(row, known[row.source])]
        for row in (row for row in old if not any(row == one and row.source == one.source for one in new)):
            self._withdraw(row)
        for some in grouped(new, lambda row: row.source):
            if some[0].source == "table":
                self.rows += (Counter(some) - Counter(row for row in self.rows if row.source == "table")).elements()
            else:
                memory = self.memory[some[0].source]
                self._add(some, memory, is_again=known[memory.name].stamp is not None)
                memory.rows += tuple(some)
        return bool(courses)

    def _add(self, new, memory, is_again):
        """A file that comes again corrects nothing with its old lines, nor with what another file has corrected."""
        stored, old = [row for row in self.rows if row.arrived < self.commands], Counter(memory.rows)
        latest, last = {row.event: row for row in stored if row.corrects}, {row.event: row for row in new}
        edited = {row.event for row in new if row not in stored}
        # So is an event of which a backfill has read only some lines.
        edited |= {event for event, row in last.items() if latest.get(event, row) != row}
        for row in new:
            old[row] -= 1
            is_old = old[row] >= 0 and row.event not in edited
            is_old = is_old or latest.get(row.event, row).source != row.source
            self.rows.append(replace(row, corrects=False) if is_again and is_old and row in stored else row)

    def _may_be_misread(self, row, memory):
        """An old reading takes nothing back from an event that was stored after it was given up."""
        until = memory.until.get(row.zone, self.commands)
        return any((one.id, one.learner) == (row.id, row.learner) and one.arrived < until for one in self.rows)

    def _is_kept(self, row):
        return row.learner not in self.erased and row.own_id not in self.voided and not self._is_total(row)

    def _is_total(self, row):
        return row.verb and row.item in self.wholes

    def _of(self, log):
        return self.memory.get(log.name, Memory())

    def _opened(self, logs, zone):
        """In the order of first arrival, each with what is remembered of it or its like, and its zone now."""
        self.commands += 1
        self.zone_given_in = self.commands if self.zone != self.last_zone and not logs else self.zone_given_in
        self.last_zone = self.zone
        copies, alike = (
            {getattr(one, key): one for one in self.memory.values() if one.text} for key in ("text", "start")
        )
        in_order = sorted(self.memory.values(), key=lambda one: one.set_in)
        zones = [(one.shape, one.zones[-1]) for one in in_order if one.set_in > self.zone_given_in]
        earlier, starts = {}, {one.name: one.start for one in self.memory.values()}
        for log in logs:
            own, like = self.memory.get(log.name), copies.get(log.text) or alike.get(log.start)
            earlier[log.name] = replace(own if own and (own.start == log.start or not like) else like or Memory())
        for log in sorted(logs, key=lambda log: log.name):
            place = copies[log.text].rank[:2] if log.text in copies else (self.commands, len(self.memory))
            memory = self.memory.setdefault(log.name, Memory(log.name, log.shape, rank=(*place, len(self.memory))))
            memory.start, memory.text = log.start, log.text
        for log in logs:  # A rotated file's place goes with its content.
            memory, last, own = self.memory[log.name], earlier[log.name], starts.get(log.name)
            if last.name not in ("", log.name) and self.memory[last.name].start != last.start:
                memory.rank = (*last.rank[:2], memory.rank[2])
            elif own not in (None, log.start) and own in [one.start for one in self.memory.values()]:
                memory.rank = (self.commands, len(self.memory), memory.rank[2])
        for log in sorted(logs, key=lambda log: self.memory[log.name].rank):
            feed = [then for _, then in zones[-1:]] + [then for shape, then in zones if shape == log.shape]
            last = earlier[log.name]
            now = zone or (self.zone, *feed, *last.zones)[-1]
            self.memory[log.name].set_in = last.set_in if last.zones[-1:] == (now,) else self.commands
            yield log, last, now

    def _read(self, log, rows, zone, corrects=False):
        self.voided |= {row.own_id for row in rows if row.role == "void"}
        self.wholes |= {row.part_of for row in rows}
        return [
            replace(
                row,
                time=row.time - ZONES[zone] * row.is_local,
                source=log.name,
                corrects=corrects,
                arrived=self.commands,
                zone=zone,
            )
            for row in (replace(row, tags=self.catalog.get(row.item)) for row in rows)
            if row.role not in ("void", "broken") and row.learner not in self.erased
        ]

    def _follow(self, log, memory, new, is_whole):
        """A table holds a row as often as it was added and not removed."""
        if is_whole:
            before, after = (
                Counter((row, row.tags) for row in rows if row.source == "table") for rows in (self.rows, new)
            )
        else:
            before, after = (Counter((row, self.catalog.get(row.item)) for row in rows) for rows in (memory.rows, new))
        for row, tags in (before - after).elements():
            self._withdraw(replace(row, tags=tags))
        self.rows += [row for row, _ in (after - before).elements()]

    def _withdraw(self, row):
        theirs = [
            n for n, one in enumerate(self.rows) if one == row and (one.source == "table") == (row.source == "table")
        ]
        if row.source == "table":
            theirs = ([n for n in theirs if self.rows[n].tags == row.tags] or theirs)[-1:]
        self.rows = [one for n, one in enumerate(self.rows) if n not in theirs]
