"""Results as short text for a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from pipeline.core.progress import ending

RECENT_RUNS = 5
SHOWN_COLUMNS, SHOWN_PLACES, SHOWN_QUESTIONS = 20, 50, 50
OF_ROWS = {
    "durations_cleared": "impossible durations cleared",
    "unobserved": "answers have no result",
    "changed": "duplicates have changed content",
    "corrected": "kept rows correct an event",
}
METRIC_TITLES = {
    "auc": "AUC",
    "accuracy": "accuracy",
    "likelihood": "likelihood",
    "log_loss": "log loss",
    "calibration_error": "calibration error",
}
# The iterations of a recovery's fit that are listed, beside the last.
SHOWN_ITERATIONS = (1, 2, 5, 10, 20, 50)
# A longer text is cut to its head and its tail, with an ellipsis between.
LONGEST_TEXT, HEAD, TAIL = 60, 25, 34


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Lay rows out as text. The first column is aligned left, and the others right."""
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells
    )


def published(status: Mapping[str, Any]) -> str:
    run = status["runs"][-1]
    lines = [f"Published run {run['run']} to {status['warehouse']}"]
    if run["rows_read"] and run["details"].get("backfill", {}).get("steps", 1) == 1:
        lines += outcomes(run | run["details"] | {"read": run["rows_read"]})
    changes = {kind: run["details"].get(f"{kind}_events", 0) for kind in ("added", "changed", "removed")}
    if run["command"] == "backfill":
        lines.append(f"Events      {totals(run['details']['backfill_events'])}, in all its steps")
    elif changes["changed"] or changes["removed"]:
        lines.append(f"Events      {totals(changes)}")
    if refusal := run["details"].get("fit", {}).get("refused"):
        lines.append(f"Refit       refused: {refusal}")
    if run["details"].get("matched_nothing"):
        lines.append("Erased      nothing, since no id matched. The earlier versions of the tables stay.")
    elif "erased_events" in run["details"]:
        lines.append(f"Erased      {run['details']['erased_events']:,} events, and every earlier version of the tables")
    return "\n".join([*lines, *_model_and_tables(status)])


def outcomes(counts: Mapping[str, Any]) -> list[str]:
    skipped, rejected = counts["skipped"], counts["rejected"]
    lines = [
        f"Rows        {counts['read']:,} read = {counts['kept']:,} kept + {counts['duplicates']:,} duplicates"
        f" + {sum(skipped.values()):,} skipped + {sum(rejected.values()):,} rejected"
    ]
    for verb, reasons in [("skipped", skipped), ("rejected", rejected)]:
        lines += [f"{'':12}{count:,} {verb}: {reason}" for reason, count in sorted(reasons.items())]
    return lines + [f"{'':12}{counts[name]:,} {what}" for name, what in OF_ROWS.items() if counts.get(name)]


def totals(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {word}" for word, count in counts.items())


def discrepancies(found: Mapping[str, Any]) -> list[str]:
    lines, words = [f"Events      {totals(found['events'])}"], list(found["events"])
    if not (places := found["by_day_and_file"][:SHOWN_PLACES]):
        return lines
    rows = [[f"{place['day']:10}  {_printable(place['file'])}", *map(place.get, words)] for place in places]
    others = [found["events"][word] - sum(place[word] for place in places) for word in words]
    if any(others):
        rows.append(["later days and files", *others])
    lines += ["", table([f"{'day':10}  file", *words], rows), ""]
    for one in found["examples"]:
        values = "".join(f"; {name} from {old} to {new}" for name, (old, new) in one["values"].items())
        when = f" at {one['timestamp']}" if one["timestamp"] else ""
        lines.append(
            _printable(f"{one['is']:12}{one['event_id']}: {one['learner_id']} on {one['item_id']}{when}{values}")
        )
    return lines


def status(status: Mapping[str, Any]) -> str:
    if not status["runs"]:
        return "\n".join([f"{status['warehouse']} has no published run.", *_validation(status)])
    columns = ["run", "command", "finished_at", "rows_read", "kept", "duplicates", "skipped", "rejected"]
    runs = [[run[column] for column in columns] for run in status["runs"][-RECENT_RUNS:]]
    in_force = [f"{key}={'null' if value is None else value}" for key, value in status["settings"].items()]
    settings = [f"{'' if number else 'In force':12}{one}" for number, one in enumerate(in_force)]
    return "\n".join(
        [f"Warehouse   {status['warehouse']}", *settings, *_model_and_tables(status), "", table(columns, runs)]
    )


def inspection(found: Mapping[str, Any]) -> str:
    lines = []
    for group in found["formats"]:
        first, *others = group["files"]
        more_files = f" and {len(others):,} more" if others else ""
        lines.append(f"Format      {group['format']}: {first}{more_files}")
        lines += [f"{'':12}{ours:11} from {_printable(theirs)}" for ours, theirs in group["columns"].items()]
        if unused := [_short(name) or "(unnamed)" for name in group["unused"]]:
            more_columns = ", …" if len(unused) > SHOWN_COLUMNS else ""
            lines.append(f"{'':12}unused: {', '.join(unused[:SHOWN_COLUMNS])}{more_columns}")
    lines += [f"Catalog     {name}" for name in found["catalogs"]]
    lines += [*outcomes(found["outcomes"]), *_figures(found)]
    lines += [f"Warning     {_printable(warning)}" for warning in found["warnings"]]
    for rows in filter(None, [found["events"], found["rejects"]]):
        columns = [name for name in rows[0] if name != "event_id" and any(row[name] is not None for row in rows)]
        lines += ["", table(columns, [[_short(row[name]) for name in columns] for row in rows])]
    return "\n".join(lines)


def evaluation(result: Mapping[str, Any]) -> str:
    rows = []
    for scores in [*result["models"], result["baseline"]]:
        ranges = [found and f"{found[0]:.3f}-{found[1]:.3f}" for found in map(scores["intervals"].get, METRIC_TITLES)]
        rows += [[scores["model"], *map(scores.get, METRIC_TITLES)], ["", *ranges]]
    scored = "first answers of a next visit" if result["protocol"] == "next-visit" else "answers"
    title = f"{result['answers']:,} held-out {scored}, with 95% intervals from resampling learners"
    by_group = _fairness(result["fairness"], result["model"]) if "fairness" in result else []
    return "\n".join([title, table(["model", *METRIC_TITLES.values()], rows), *by_group])


def recovery(found: Mapping[str, Any]) -> str:
    rows = [[name, *scores.values()] for name, scores in found["parameters"].items()]
    last = len(found["kl"])
    shown = [number for number in SHOWN_ITERATIONS if number < last] + [last]
    history = [[number, found["log_likelihood"][number - 1], found["kl"][number - 1]] for number in shown]
    return "\n\n".join(
        [
            f"{found['model']} on {found['learners']:,} simulated learners: {ending(found['converged'], last)}",
            table(["", "values", "MSE", "aligned MSE", "r", "normalized error"], rows),
            table(["iteration", "log-likelihood", "KL"], [*history, ["truth", found["true_log_likelihood"], 0.0]]),
        ]
    )


def _fairness(found: Mapping[str, Any], model: str) -> list[str]:
    from pipeline.analytics.fairness import harder_for, in_words  # `--help` must not wait for pandas.

    lines = ["", f"{model} by {_printable(found['compare_by'])}; the gap is predicted less right, as a 95% interval"]
    if groups := [in_words(group) for group in found["groups"]]:
        lines.append(table(list(groups[0]), [list(map(_short, group.values())) for group in groups]))
    if flagged := found["questions"]:
        rows = []
        for one in flagged[:SHOWN_QUESTIONS]:
            *names, ratio = harder_for(one, found["reference"])
            names = [one["item_id"], one["course_id"], *names]
            rows.append([*map(_short, names), f"{ratio:.2f}", f"{one['p_value']:.2g}"])
        lines += ["", "Questions on which equally strong learners differ"]
        lines.append(table(["question", "course", "harder for", "than for", "odds ratio", "p"], rows))
        if len(rows) < len(flagged):
            lines.append(f"These are the surest {len(rows)} of {len(flagged):,}. --json has them all.")
    elif found["tested"]:
        lines += ["", "No question is flagged. It takes hundreds of learners to find most differences."]
    return [*lines, "", *map(_printable, found["notes"])]


def _figures(found: Mapping[str, Any]) -> list[str]:
    def counted(number: int, noun: str) -> str:
        return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"

    kinds = ", ".join(f"{count:,} {kind}s" for kind, count in found["kinds"].items()) or "none"
    share = "" if found["share_right"] is None else f" ({found['share_right']:.0%})"
    times = f"{found['first_time'][:19]} to {found['last_time'][:19]} UTC" if found["first_time"] else "none"
    median = found["median_duration"]
    return [
        f"Events      {kinds}; {found['correct_answers']:,} answers are right{share}",
        "Found       "
        + ", ".join(counted(found[f"{noun}s"], noun) for noun in ("learner", "question", "skill", "course")),
        f"Times       {times}",
        "Durations   " + ("none" if median is None else f"the median answer took {median:g} seconds"),
    ]


def _model_and_tables(status: Mapping[str, Any]) -> list[str]:
    model = "none yet"
    if fitted := status["model"]:
        model = f"{fitted['id']}, fitted on {fitted['learners']:,} learners, "
        model += ending(fitted["converged"], fitted["iterations"])
    return [
        f"Model       {model}",
        *_validation(status),
        "",
        table(["table", "rows"], list(status["rows"].items())),
    ]


def _validation(status: Mapping[str, Any]) -> list[str]:
    if not (last := status["last_validation"]):
        return []
    if last["passed"]:
        return [f"Validation  all {sum(last['expectations'].values())} expectations passed"]
    return [f"Validation  FAILED at {last['at']}", *(f"{'':12}{failure}" for failure in last["failures"])]


def _printable(value: object) -> str:
    """Replace control characters with `?`. A log's text may hold some that a terminal would obey."""
    return "".join(character if character.isprintable() else "?" for character in str(value))


def _short(value: object) -> str | None:
    if value is None:
        return None
    text = _printable(value)
    return text if len(text) <= LONGEST_TEXT else f"{text[:HEAD]}…{text[-TAIL:]}"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.4f}"
    return "-" if value is None else f"{value:,}" if type(value) is int else str(value)
