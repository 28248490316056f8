"""Typed settings, from a YAML file and `key=value` overrides. docs/configuration.md lists them."""

import codecs
import difflib
import zoneinfo
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import date
from functools import reduce
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PositiveInt, ValidationError, field_validator

from pipeline.errors import InputError

KINDS = ("answer", "resource", "recommendation")
DEFAULT_COURSE = "default"


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)


def _as_list(value: Any) -> Any:
    """Make one value a list of one, and refuse the truth values that YAML makes of an unquoted yes or no."""
    values = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(one, bool) for one in values):
        raise ValueError("put quotes around words such as 'yes', 'no' and 'true'")
    return values


Texts = Annotated[list[str], BeforeValidator(_as_list)]
Several = str | Annotated[list[str], Field(min_length=1)]  # one column, or some that are joined
Points = Annotated[float, Field(gt=0)]


class Columns(Section):
    """What the logs call each input column, where that is not its own name."""

    learner_id: Several | None = None
    item_id: Several | None = None
    kind: str | None = None
    correct: str | None = None
    timestamp: Several | None = None
    order: str | None = None
    duration: str | None = None
    skills: Several | None = None
    course_id: str | None = None
    event_id: str | None = None
    attempt: str | None = None
    max_score: str | None = None
    response: str | None = None
    correct_answer: str | None = None
    date: str | None = None
    quiz: Several | None = None


class Input(Section):
    format: str | None = None
    columns: Columns = Columns()
    time_zone: str = "UTC"
    encoding: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal_mark: Literal["point", "comma"] | None = None
    max_score: float | None = Field(default=None, gt=0)
    retries: Literal["all", "first"] = "all"
    hints: Literal["wrong", "skip"] = "wrong"
    skill_model: str | None = None
    catalog: str | None = None
    learner_from_file: bool = False
    new_rows_column: str | None = None
    correct_threshold: float = Field(default=0.5, gt=0, le=1)
    questions: Texts | None = None
    ignore: Texts | None = None
    cells: Literal["marks", "responses"] | None = None
    max_scores: dict[str, Points] | Literal["highest"] | None = None
    summary_rows: Texts | None = None
    learner_from_row: bool = False
    file_is_quiz: bool | None = None
    duration_unit: Literal["milliseconds", "seconds", "minutes"] | None = None
    missing: Texts | None = None
    right_words: Texts | None = None
    wrong_words: Texts | None = None
    tag_separator: str | None = Field(default=None, min_length=1)
    sheet: str | None = None
    leave_out: Texts | None = None

    @field_validator("encoding")
    @classmethod
    def _encoding_exists(cls, name: str | None) -> str | None:
        try:
            codecs.lookup(name or "utf-8")
        except LookupError:
            raise ValueError("not an encoding; write it like windows-1251, gbk or shift_jis") from None
        return name

    @field_validator("time_zone")
    @classmethod
    def _zone_exists(cls, name: str) -> str:
        if name != "UTC" and name not in zoneinfo.available_timezones():
            raise ValueError("not a time zone; write it like Europe/Paris")
        return name


class Limits(Section):
    line_bytes: int = Field(default=4_000_000, ge=1)
    whole_file_bytes: int = Field(default=250_000_000, ge=1, le=2_000_000_000)
    json_depth: int = Field(default=64, ge=1, le=500)
    id_length: int = Field(default=2_000, ge=1)
    learner_events: int = Field(default=500_000, ge=1)


class Clean(Section):
    max_reject_share: float = Field(default=0.1, ge=0, le=1)
    earliest: date = date(1970, 1, 2)
    max_future_hours: float = Field(default=24, ge=0)
    max_duration_seconds: float = Field(default=86_400, gt=0)
    bad_duration: Literal["clear", "reject"] = "clear"
    changed_rows: Literal["report", "apply"] = "report"


class Sessions(Section):
    idle_minutes: float = Field(default=30, gt=0)
    untimed_events: int = Field(default=50, ge=1)


class Fit(Section):
    engine: Literal["spark", "local"] = "spark"
    seed: int = Field(default=0, ge=0)
    tolerance: float = Field(default=1e-5, ge=0)
    max_iterations: int = Field(default=80, ge=1)
    warm_start: bool = True
    follow_changes: bool = True
    block_events: int = Field(default=250_000, ge=1)
    checkpoint_seconds: float = Field(default=30, ge=0)


class Refit(Section):
    every_days: float | None = Field(default=7, ge=0)
    held_out_share: float = Field(default=0.1, gt=0, lt=1)
    max_loss_increase: float = 0.002
    max_drift: float = Field(default=0.5, ge=0)


class Backfill(Section):
    step_events: int = Field(default=5_000_000, ge=1)


class Upkeep(Section):
    keep_runs: PositiveInt | Literal["all"] | None = None


class Monitor(Section):
    departures: Literal["warn", "fail", "ignore"] = "warn"
    nights: int = Field(default=28, ge=1)
    min_nights: int = Field(default=3, ge=1)
    volume_factor: float = Field(default=3, gt=1)
    reject_share: float = Field(default=0.02, ge=0)
    share_right: float = Field(default=0.1, ge=0)
    calibration: float = Field(default=0.05, ge=0)
    removed_share: float = Field(default=0.05, ge=0)


class Privacy(Section):
    pseudonyms: bool = False


class Sparfa(Section):
    concepts: int | None = Field(default=None, ge=1, le=32)
    concept_order: list[str] = []
    loading_sparsity: float = Field(default=1.0, ge=0)
    loading_shrinkage: float = Field(default=7.0, gt=0)
    transition_sparsity: float = Field(default=15.0, ge=0)
    prior: Literal["population", "learner"] = "population"
    prior_variance: float = Field(default=1.0, gt=0)
    practice: bool = True
    forgetting: bool = True
    min_uses: int = Field(default=50, ge=1)


Chance = Annotated[float, Field(ge=0, le=1)]
# A number holds a rate fixed, and a pair bounds it.
RateLimits = dict[Literal["prior", "learn", "forget", "guess", "slip"], Chance | tuple[Chance, Chance]]


class Bkt(Section):
    forgetting: bool = True
    rates: RateLimits = {}
    skill_rates: dict[str, RateLimits] = {}


class Ability(Section):
    mean: float
    sd: float = Field(gt=0)


class Irt(Section):
    parameters: int = Field(default=2, ge=1, le=3)
    temporal: bool = True
    priors: bool = True
    anchors: Path | None = None
    ability: Ability | None = None


class Fluency(Section):
    too_fast_share: float = Field(default=0.1, ge=0, lt=1)
    outlier_sds: float = Field(default=3, ge=1)


class Linear(Section):
    states: int | None = Field(default=None, ge=1, le=100)
    learn: list[Literal["D", "Q", "H", "R", "initial_mean", "initial_covariance"]] = [
        "D", "Q", "H", "R", "initial_mean", "initial_covariance",
    ]  # fmt: skip


class Topics(Section):
    enabled: bool = True
    count: int | None = Field(default=None, ge=2, le=500)


class Engagement(Section):
    idle_cap_minutes: float = Field(default=5, gt=0)
    task: Literal["skills", "item"] = "skills"
    follow_hours: float = Field(default=24, gt=0, le=8_760)


class Recommendations(Section):
    active_days: float = Field(default=14, gt=0)
    skills: int = Field(default=3, ge=0)
    questions: int = Field(default=2, ge=0, le=12)
    target_chance: float = Field(default=0.7, gt=0, lt=1)


class Flags(Section):
    min_evidence: int = Field(default=15, ge=1)
    confidence: float = Field(default=0.99, ge=0.5, lt=1)
    too_easy: float = Field(default=0.95, ge=0, le=1)
    too_hard: float = Field(default=0.1, ge=0, le=1)
    negligible_effect: float = Field(default=0.1, ge=0)


class Evaluate(Section):
    protocol: Literal["learners", "answers", "time", "next-visit", "nights"] = "learners"
    hide_ties: bool = False
    folds: int = Field(default=5, ge=2)
    test_share: float = Field(default=0.2, gt=0, lt=1)
    nights: int = Field(default=42, ge=1)


class Tune(Section):
    """The values that `tune` tries for each of these `sparfa` settings."""

    concepts: list[int] = [1, 2, 3, 5, 8]
    loading_sparsity: list[float] = [0.1, 1.0, 5.0]
    transition_sparsity: list[float] = [3.0, 15.0, 75.0]
    prior_variance: list[float] = [0.3, 1.0, 3.0]


class Validation(Section):
    suites: Path | None = None


class Spark(Section):
    master: str = "local[*]"
    driver_memory: str = Field(default="4g", pattern=r"^\d+[mMgG]$")
    log_file: Path | None = None
    settings: dict[str, str | bool] = {}


class Config(Section):
    model: str | None = None
    engine: Literal["auto", "local", "spark"] = "auto"
    input: Input = Input()
    limits: Limits = Limits()
    clean: Clean = Clean()
    sessions: Sessions = Sessions()
    fit: Fit = Fit()
    refit: Refit = Refit()
    backfill: Backfill = Backfill()
    upkeep: Upkeep = Upkeep()
    monitor: Monitor = Monitor()
    privacy: Privacy = Privacy()
    sparfa: Sparfa = Sparfa()
    bkt: Bkt = Bkt()
    irt: Irt = Irt()
    fluency: Fluency = Fluency()
    linear: Linear = Linear()
    topics: Topics = Topics()
    engagement: Engagement = Engagement()
    recommendations: Recommendations = Recommendations()
    flags: Flags = Flags()
    evaluate: Evaluate = Evaluate()
    tune: Tune = Tune()
    validation: Validation = Validation()
    spark: Spark = Spark()

    _recalled: frozenset[str] = frozenset()  # the keys that `recalling` has set, and not the command

    def changed(self, settings: Mapping[str, Any]) -> "Config":
        """A copy with the given dotted keys set."""
        values = self.model_dump(exclude_unset=True)
        for key, value in settings.items():
            _assign(values, key, value)
        config = _validated(values, "settings")
        config._recalled = self._recalled.difference(settings)
        return config

    def recalling(self, remembered: Mapping[str, Any]) -> "Config":
        """A copy with these remembered values, for each key that the command does not give."""
        lacking = {key: value for key, value in remembered.items() if not self.gives(key)}
        if self.values(lacking) == lacking:
            return self
        config = self.changed(lacking)
        config._recalled |= frozenset(lacking)
        return config

    def gives(self, key: str) -> bool:
        """Whether the command sets this key, even if only to its default."""
        *sections, name = key.split(".")
        return name in reduce(getattr, sections, self).model_fields_set and key not in self._recalled

    def values(self, wanted: Collection[str]) -> dict[str, Any]:
        """The values of these dotted keys, as JSON holds them."""
        return values_in(self.model_dump(mode="json", include={key.split(".")[0] for key in wanted}), wanted)

    def as_json(self) -> str:
        """The settings to record with a run. The engine changes no result, and Spark's can hold credentials."""
        return self.model_dump_json(exclude={"engine", "spark"})


def load_config(path: str | Path | None = None, overrides: Sequence[str] = ()) -> Config:
    config = _validated(_read_yaml(Path(path)), str(path)) if path else Config()
    return config.changed(dict(map(_parse_override, overrides)))


def keys(section: type[Section] = Config, prefix: str = "") -> Iterator[str]:
    """Every dotted key, sections included."""
    for name, field in section.model_fields.items():
        yield prefix + name
        if isinstance(field.default, Section):
            yield from keys(type(field.default), f"{prefix}{name}.")


def leaves(*sections: str) -> list[str]:
    """The dotted keys of the settings in these sections."""
    every = list(keys())
    return [key for key in every if key.split(".")[0] in sections and not any(k.startswith(f"{key}.") for k in every)]


def values_in(recorded: Mapping[str, Any], wanted: Iterable[str]) -> dict[str, Any]:
    """The values of these keys in what `as_json` recorded. A key that its release did not have gets its default."""

    def value(key: str) -> Any:
        try:
            return reduce(lambda section, name: section[name], key.split("."), recorded)
        except KeyError:
            return Config().values([key])[key]

    return {key: value(key) for key in wanted}


def _read_yaml(path: Path) -> dict[str, Any]:
    try:
        values = yaml.safe_load(path.read_bytes()) or {}
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give --config a readable YAML file.") from error
    except yaml.YAMLError as error:
        # The parser's own message quotes the line, which may hold a credential.
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        raise InputError(f"{place}: not valid YAML. Check its indentation and quotes.") from error
    if not isinstance(values, dict):
        raise InputError(f"{path}: expected `key: value` lines, as in conf/example.yaml.")
    return {key: value for key, value in values.items() if value is not None}


def _parse_override(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text}: write it as key=value, such as fit.seed=1.")
    if value == "null" or (value.startswith(("[", "{")) and not value.startswith(("{question}", "{max}"))):
        try:
            # The names and codes of a log are text, though YAML would take 007 for 7.
            is_text = value != "null" and key.strip().startswith("input.")
            return key.strip(), yaml.load(value, yaml.BaseLoader if is_text else yaml.SafeLoader)
        except yaml.YAMLError:
            pass
    # Left as text for the setting's own type to read, so that a column named "no" or "007" stays one.
    return key.strip(), value


def _assign(values: dict[str, Any], key: str, value: Any) -> None:
    # Spark's own keys have dots in them.
    *sections, name = key.split(".", 2 if key.startswith("spark.settings.") else -1)
    default: Any = Config()
    for section in sections:
        default = getattr(default, section, None) if isinstance(default, Section) else None
        if values.get(section) is None:
            values[section] = {} if default is None or isinstance(default, Section | dict) else default
        values = values[section]
        if not isinstance(values, dict):
            raise InputError(_unknown(key))
    values[name] = value


def _validated(values: dict[str, Any], source: str) -> Config:
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            key, given = ".".join(map(str, problem["loc"])), problem["input"]
            if problem["type"] != "extra_forbidden":
                problems.append(f"{key}: {problem['msg'].removeprefix('Value error, ')}.")
            else:
                problems.append(_unknown(f"{key}.{next(iter(given))}" if given and type(given) is dict else key))
        raise InputError(f"{source}: " + " ".join(problems)) from error


def _unknown(key: str) -> str:
    def similarity(known: str) -> float:
        # A right name in the wrong section is as likely as a misspelling.
        pairs = [(key, known), (key.rpartition(".")[2], known.rpartition(".")[2])]
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    return f"unknown key '{key}'. Did you mean '{max(keys(), key=similarity)}'?"
