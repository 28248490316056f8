"""Quizzes as a classroom would write them, in each shape of table, with the answers that they hold."""

import statistics
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

FIRST_NAMES = ["Ada", "Ada", "Ben", "Ben", "Mean", "Max", "Total", "Zoë", "Noor", "Li", "Student", "Ann-Marie"]
LAST_NAMES = ["Ash", "Birch", "Cedar", "Dale", "O'Neil", "Average", "Müller", "Holt", "Score", "de Vries", "Ng", "Fir"]
TEXTS = [
    "Simplify 6/8", "1/2 + 1/4", "3/5 of 20", "Which is larger: 2/3 or 5/9", "Evaluate f(2)", "Hastings (1066)",
    "Find the mean", "Total cost of the trip", "Write 0.3 as a percent", "The sum", "Average speed, in km/h",
    "Expand 2(x + 3)", "What does osmosis mean?", 'Spell "necessary"', "Points on a line", "Capital of Peru?",
    "Fill in: a[3]", "Is 7 prime; why?", "Q. 3 /4 of a cake", "Name the noun [past tense]", "5 * 3", "Time - speed",
]  # fmt: skip
TOPICS = ["fractions", "decimals", "ratios", "angles", "area", "time", "money", "mean", "percentages", "range", "sums"]
TYPED = [
    "1.5/2",
    "3/4",
    "p. 3/4",
    "Q. 1 /1.00",
    "12",
    "0",
    "1",
    "total",
    "Mean",
    "student",
    "no idea, sorry",
    "",
    "x=2",
]
TYPED += ['5" long', "two\nlines", "TRUE", "Points Possible", "a (Real) one", "50%", "b"]


class Pupil(NamedTuple):
    first: str
    last: str
    number: int

    @property
    def name(self):
        return f"{self.first} {self.last}"

    @property
    def code(self):
        return f"s{self.number}"

    @property
    def email(self):
        return f"{self.code}@school.example"


class Sitting(NamedTuple):
    pupil: Pupil
    marks: list  # None where left blank
    time: datetime


@dataclass
class Draw:
    rows: list
    answers: list  # each one's learner, the text that its question's id has in it, and its score
    unknowable: list = field(default_factory=list)  # what no value can show, so that a warning has to name it
    settings: dict = field(default_factory=dict)  # that say it


def sittings(rng, maxima, blanks=0.05, retries=0.0):
    """The first pupil's date settles the order of day and month. Someone has full marks on each question."""
    names = rng.sample(sorted({(first, last) for first in FIRST_NAMES for last in LAST_NAMES}), rng.randint(6, 28))
    found, start = [], datetime(2025, rng.randint(1, 12), rng.randint(13, 28), 9)
    for number, name in enumerate(names, 701):
        for attempt in range(1 + (rng.random() < retries)):
            marks = [None if rng.random() < blanks else rng.choice([0, most, rng.randint(0, most)]) for most in maxima]
            marks = [0, *marks[1:]] if marks[0] is None else marks
            found.append(Sitting(Pupil(*name, number), marks, start + timedelta(minutes=number % 7, seconds=attempt)))
    for place, most in enumerate(maxima):
        for one, mark in zip(rng.sample(found, 2), [0, most], strict=True):
            one.marks[place] = mark
    return found


def answers(taken, questions, maxima, learner):
    return [
        (learner(one.pupil), question, mark / most)
        for one in taken
        for question, mark, most in zip(questions, one.marks, maxima, strict=True)
        if mark is not None
    ]


def quiz(rng, points=(1, 1, 2, 5), **options):
    texts = rng.sample(TEXTS, rng.randint(3, 8))
    maxima = [rng.choice(points) for _ in texts]
    return texts, maxima, sittings(rng, maxima, **options)


def total(one):
    return sum(mark or 0 for mark in one.marks)


def blank(mark):
    return "" if mark is None else mark


def blackboard(rng):
    """Each pupil meets the questions in another order."""
    texts, maxima, taken = quiz(rng, retries=0.1)
    parts = ["Question ID", "Question", "Answer", "Possible Points", "Auto Score", "Manual Score"]
    rows = [["Username", "Last Name", "First Name", *(f"{part} {n + 1}" for n in range(len(texts)) for part in parts)]]
    for one in taken:
        rows.append([one.pupil.code, one.pupil.last, one.pupil.first])
        for place, n in enumerate(rng.sample(range(len(texts)), len(texts)), 1):
            mark = one.marks[n]
            scores = ["", "Needs Grading"] if mark is None else rng.choice([[mark, ""], [0, mark], ["", float(mark)]])
            rows[-1] += [f"Question ID {place}", texts[n], rng.choice(TYPED), maxima[n], *scores]
    return Draw(rows, answers(taken, texts, maxima, lambda pupil: pupil.code))


def zipgrade(rng):
    texts, maxima, taken = quiz(rng, blanks=0, points=[1])
    numbers = [str(n + 1) for n in range(len(texts))]
    header = ["QuizName", "QuizClass", "FirstName", "LastName", "StudentID", "Earned Points", "Possible Points"]
    header += [
        "QuizCreated",
        "Key Version",
        *(part + n for n in numbers for part in ["Stu", "PriKey", "Points", "Mark"]),
    ]
    rows = [
        [
            *["Unit 4", "2nd", *one.pupil, total(one), len(texts), taken[0].time, "A"],
            *(
                cell
                for mark in one.marks
                for cell in ["B" if mark else rng.choice(["", "AC"]), "B", 2 * mark, "XC"[mark]]
            ),
        ]
        for one in taken
    ]
    return Draw([header, *rows], answers(taken, [f"4 / {n}" for n in numbers], maxima, lambda one: str(one.number)))


def gradescope(rng):
    texts, maxima, taken = quiz(rng)
    texts = [f"{n}.1: {text}" for n, text in enumerate(texts, 1)]
    header = ["First Name", "Last Name", "SID", "Email", "Total Score", "Max Points", "Status", "Submission Time"]
    header += ["View Count", "9: Pledge (0.0 pts)"]
    header += [f"{text} ({most:.1f} pts)" for text, most in zip(texts, maxima, strict=True)]
    rows = [
        [*one.pupil, one.pupil.email, total(one), sum(maxima), "Graded", one.time, 1, 0, *map(blank, one.marks)]
        for one in taken
    ]
    absent = ["No", "Show", 1, "none@school.example", "", sum(maxima), "Missing"]
    return Draw([header, *rows, absent], answers(taken, texts, maxima, lambda pupil: pupil.email))


def google_forms(rng):
    texts, maxima, taken = quiz(rng, retries=0.1)
    *first, score, feedback = rng.choice(
        [
            ["Timestamp", "Username", "Total score", "Score", "Feedback"],
            ["Horodateur", "Compte", "Total", "Note", "Avis"],
        ]
    )
    has_accounts = rng.random() < 0.6
    header = [
        *first,
        *(one for text in ["Name", *texts] for one in [text, f"{text} [{score}]", f"{text} [{feedback}]"]),
    ]
    rows = [header]
    for one in taken:
        rows.append([one.time, one.pupil.email, f"{total(one)}.00 / {sum(maxima)}", one.pupil.name, "-- / 0", ""])
        for mark, most in zip(one.marks, maxima, strict=True):
            rows[-1] += [rng.choice(TYPED), f"{'--' if mark is None else f'{mark}.00'} / {most}", ""]
        rows[-1][-3] = str(one.time.second)  # Two attempts differ in what was typed, if in nothing else.
    rows = rows if has_accounts else [[row[0], *row[2:]] for row in rows]
    return Draw(rows, answers(taken, texts, maxima, lambda pupil: pupil.email if has_accounts else pupil.name))


def microsoft_forms(rng):
    texts, maxima, taken = quiz(rng, retries=0.1)
    *header, points, feedback = rng.choice(
        [
            ["ID", "Start time", "Completion time", "Email", "Name", "Total points", "Points", "Feedback"],
            ["ID", "Ora di inizio", "Ora di completamento", "Posta elettronica", "Nome", "Totale", "Punti", "Feedback"],
        ]
    )
    rows = [header + [one for text in texts for one in [text, f"{points} - {text}", f"{feedback} - {text}"]]]
    for number, one in enumerate(taken, 1):
        rows.append([number, one.time, one.time, one.pupil.email, one.pupil.name, total(one)])
        rows[-1] += [cell for mark in one.marks for cell in [rng.choice(TYPED), blank(mark), ""]]
    return Draw(rows, answers(taken, texts, maxima, lambda pupil: pupil.email))


def canvas_new_quizzes(rng):
    texts, maxima, taken = quiz(rng, retries=0.1)
    ids = [str(9000 + n) for n in range(len(texts))]
    header = ["Name", "ID", "Submitted", "Attempt"]
    header += [one for text in texts for one in ["ItemID", "ItemType", text, "EarnedPoints", "Status"]]
    rows = [[*header, "OverallScore"]]
    for one in taken:
        rows.append([one.pupil.name, one.pupil.number, one.time, sum(row[1] == one.pupil.number for row in rows) + 1])
        for item, mark in zip(ids, one.marks, strict=True):
            rows[-1] += [item, "choice", rng.choice(TYPED), blank(mark), "Graded"]
        rows[-1].append(total(one))
    return Draw(rows, answers(taken, ids, maxima, lambda pupil: str(pupil.number)))


def moodle(rng):
    texts, maxima, taken = quiz(rng, retries=0.3)
    header = ["Last name", "First name", "Email address", "State", "Started on", "Completed", "Time taken"]
    header += [f"Grade/{sum(maxima)}.00", *(f"Q. {n} /{most}.00" for n, most in enumerate(maxima, 1))]
    rows = [
        [
            *[one.pupil.last, one.pupil.first, one.pupil.email, "Finished", *[one.time.replace(second=0)] * 2],
            *[f"{9 + one.time.second} secs", total(one), *("-" if mark is None else float(mark) for mark in one.marks)],
        ]
        for one in taken
    ]
    average = ["Overall average", *[""] * 6, 1.5, *[0.5] * len(texts)]
    questions = [f"/ Q{n + 1}" for n in range(len(texts))]
    return Draw([header, *rows, average], answers(taken, questions, maxima, lambda pupil: pupil.email))


LEARNERS = {
    ("student",): lambda pupil: [pupil.code],
    ("Pupil",): lambda pupil: [pupil.name],
    ("Name",): lambda pupil: [pupil.name],
    ("First Name", "Last Name"): lambda pupil: [pupil.first, pupil.last],
    ("Name", "Surname"): lambda pupil: [pupil.first, pupil.last],
    ("Cand. no",): lambda pupil: [pupil.number],
    ("",): lambda pupil: [pupil.email],
}
STATISTICS = {
    "Mean": lambda marks, most: round(statistics.mean(marks), 2),
    "Moyenne": lambda marks, most: float(statistics.mean(marks)),
    "% correct": lambda marks, most: f"{statistics.mean(marks) / most:.0%}",
    "Std dev": lambda marks, most: round(statistics.stdev(marks), 2),
    "Total": lambda marks, most: sum(marks),
}


def marks_table(rng):
    """A teacher's own sheet."""
    texts, maxima, taken = quiz(rng, points=rng.choice([[1], [1], [2, 3, 5, 10]]))
    style = rng.choice(["Q{n}", "Item {n}", "{n}. {text}", "{text}", "{topic}"])
    topics = rng.sample(TOPICS, len(texts))
    names = [style.format(n=n + 1, text=text, topic=topics[n]) for n, text in enumerate(texts)]
    has_points = max(maxima) > 1
    notation = rng.choice(["{} ({})", "{} /{}", "{} [{} marks]", "{}"]) if has_points else "{}"
    headers = [notation.format(*pair) for pair in zip(names, maxima, strict=True)]
    words = rng.choice([None, None, None, ["Incorrect", "Correct"], ["FALSE", "TRUE"]]) if not has_points else None
    empty = rng.choice(["", "", "NA", "-"])
    who = rng.choice(list(LEARNERS))

    before = {name: [LEARNERS[who](one.pupil)[n] for one in taken] for n, name in enumerate(who)}
    extras = {
        "Room": [rng.choice(["7A", "7B"]) for _ in taken],
        "Months old": [rng.randint(130, 150) for _ in taken],
        "female": [n % 2 for n in range(len(taken))],
        "Comment": [rng.choice(TYPED[6:]) for _ in taken],
        rng.choice(["Total", "Summe", f"Score ({sum(maxima)})"]): list(map(total, taken)),
        rng.choice(["Quote", "Result %"]): [round(total(one) / sum(maxima), 2) for one in taken],
    }
    after = {name: extras[name] for name in extras if rng.random() < 0.25 and name != "Result %"}
    if "Room" in after and rng.random() < 0.5:
        before["Room"] = after.pop("Room")
    rows = [[*before, *headers, *after]]
    for n, one in enumerate(taken):
        cells = [empty if mark is None else words[mark] if words else mark for mark in one.marks]
        rows.append([*(some[n] for some in before.values()), *cells, *(some[n] for some in after.values())])

    def summary(label, cells):
        return [label, *[""] * (len(before) - 1), *cells, *[""] * len(after)]

    columns = [[one.marks[n] for one in taken if one.marks[n] is not None] for n in range(len(texts))]
    labels = rng.sample(list(STATISTICS), rng.choice([0, 0, 1, 2])) if not words else []
    rows += [summary(label, map(STATISTICS[label], columns, maxima)) for label in labels]
    unknowable = [name for name in after if name == "female" and "{n}" not in style]
    if not words and rng.random() < 0.2:
        rows.insert(1, summary(label := "Out of", maxima))
        labels, unknowable = [*labels, label], unknowable + [label] * (who[0] in ("Pupil", "Name", "First Name"))
    if has_points and notation == "{}":
        unknowable += [name for name in names if name.endswith(("/8", "/4", "/9", ")", "]"))]
    settings = {
        "input.questions": [notation.format("{question}", "{max}") if notation != "{}" else name for name in names],
        "input.ignore": list(after),
        "input.columns.learner_id": [name or "column 1" for name in who],
        "input.summary_rows": labels,
        "input.max_scores": dict(zip(names, maxima, strict=True)),
    }
    expected = answers(taken, names, maxima, lambda pupil: " ".join(map(str, LEARNERS[who](pupil))))
    return Draw(rows, expected, unknowable, settings)


def log(rng):
    """A row for each answer, with times to the minute."""
    texts, maxima, taken = quiz(rng, points=[1], blanks=0, retries=0.3)
    header = rng.choice(
        [
            ["learner_id", "item_id", "correct", "timestamp"],
            ["Student", "Question", "Is Correct", "Time"],
            ["alumno", "pregunta", "acierto", "fecha"],
        ]
    )
    verdicts = rng.choice([[0, 1], ["false", "true"]])
    rows = [["id", *header[:2], "typed", *header[2:], "attempt", "hint"]]
    for one in taken:
        for text, mark in zip(texts, one.marks, strict=True):
            rows.append([len(rows), one.pupil.name, text, rng.choice(TYPED), verdicts[mark]])
            rows[-1] += [one.time.replace(second=0), one.time.second + 1, rng.randrange(2)]
    return Draw(rows, answers(taken, texts, maxima, lambda pupil: pupil.name))


EXPORTS = [blackboard, zipgrade, gradescope, google_forms, microsoft_forms, canvas_new_quizzes]
SHAPES = [*EXPORTS, moodle, log, *[marks_table] * 7]
