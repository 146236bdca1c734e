"""The fixed tables of a session file. An engine's parameters are checked by its own declarations."""

import re
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from craniux.errors import CraniuxError, unknown

_AGE = r"[0-9]{1,4}(\.[0-9]{1,6})?|P(?=[0-9])([0-9]{1,3}Y)?([0-9]{1,4}M)?([0-9]{1,4}W)?([0-9]{1,5}D)?"
_OLDEST = 130
_SEXES = ("female", "male", "other", "unknown")


def as_list(value: Any) -> Any:
    """Text with commas, as typed after `--set`, is a list."""
    if not isinstance(value, str):
        return value
    return [item.strip(" '\"") for item in value.strip().strip("[]").split(",") if item.strip()]


def flattened(table: Any, prefix: str = "") -> Any:
    """TOML reads `processing.gain = 2` as nested tables; this gives the dotted keys back."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat.update(flattened(value, f"{prefix}{key}.") if isinstance(value, dict) and value else {prefix + key: value})
    return flat


Names = Annotated[list[str], BeforeValidator(as_list)]
Changes = Annotated[dict[str, Any], BeforeValidator(flattened)]


def _as_age(typed: str) -> str:
    """Years, or an ISO 8601 duration such as P6M; or a range of two, with a dash between."""
    ends = [each.strip() for each in re.split("[-–/]", typed.upper().replace(",", "."))]
    if typed.strip() and not (len(ends) <= 2 and all(re.fullmatch(_AGE, each) for each in ends)):
        raise ValueError("give the years, as in 34 or 30-39, or a duration, as in P18M")
    if any(each[:1].isdigit() and float(each) > _OLDEST for each in ends):
        raise ValueError("give the age in years, and not the year of birth")
    return "-".join(ends)


def _as_sex(typed: str) -> str:
    if (word := typed.strip().casefold()) and word not in (*_SEXES, *(each[0] for each in _SEXES)):
        raise ValueError("give F, M, O for other, or U for unknown")
    return word[:1].upper()


def _as_species(typed: str) -> str:
    name = " ".join(typed.split()).capitalize()
    name = {"Human": "Homo sapiens"}.get(name, name)
    if name and not re.fullmatch("[A-Z][a-z]+ [a-z]+", name):
        raise ValueError("give human, or a Latin name, as in Macaca mulatta")
    return name


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)


class SubjectDetails(Table):
    """What NWB and BIDS ask about a subject. Each is empty if it is not known."""

    age: Annotated[str, AfterValidator(_as_age)] = ""
    sex: Annotated[str, AfterValidator(_as_sex)] = ""
    species: Annotated[str, AfterValidator(_as_species)] = ""


class About(SubjectDetails):
    """The keys at the top of the file."""

    description: str = ""
    subject: str = Field(default="anonymous", min_length=1, max_length=200)
    investigators: Names = []
    session: int = Field(default=1, ge=0, le=999_999)
    seed: int | None = Field(default=None, ge=0, lt=2**63)
    display: Literal["auto", "required", "optional"] = "auto"


class Step(Table):
    """One step of a protocol."""

    name: str = ""
    instructions: str = Field(default="", max_length=600)
    wait_for_me: bool = False
    skip: bool = False
    set: Changes = {}
    do: Names = []
    seconds: float = Field(default=0, ge=0)
    trials: int = Field(default=0, ge=0)
    wait: bool = True
    until: str = ""
    new_run: bool = False
    on_failure: str = "stop"
    attempts: int = Field(default=3, ge=1)


class Limits(Table):
    buffer_megabytes: float = Field(default=64, gt=0)
    free_megabytes: float = Field(default=200, ge=0)
    hang_seconds: float = Field(default=2.5, ge=0.5, le=1e6)
    action_seconds: float = Field(default=600, ge=0.5, le=1e6)
    stall_seconds: float = Field(default=0.25, gt=0)
    stale_seconds: float = Field(default=0.25, gt=0)
    stop_seconds: float = Field(default=60, ge=1, le=1e6)


class NetworkTable(Table):
    address: str = ""
    shortcut: bool = True
    ports: Annotated[list[int], BeforeValidator(lambda value: as_list(_dash_to_comma(value)))] = []

    @model_validator(mode="after")
    def _check_range(self) -> "NetworkTable":
        if self.ports and not (len(self.ports) == 2 and 1024 <= self.ports[0] <= self.ports[1] <= 65535):
            raise ValueError("ports must be the first and last of a range within 1024 to 65535, as in [7500, 7520]")
        return self


def _dash_to_comma(value: Any) -> Any:
    return value.replace("-", ",") if isinstance(value, str) else value


class Realtime(Table):
    priority: bool = False
    cores: Annotated[list[Annotated[int, Field(ge=0, lt=4096)]], BeforeValidator(lambda value: _as_cores(value))] = []
    lock_memory: bool = False
    spin: bool = False


def _as_cores(value: Any) -> Any:
    return [value] if type(value) is int else as_list(value)


class RecorderTable(Table):
    host: str = ""


class EvaluationStep(Table):
    """Changes, then actions, then the files that are played."""

    set: Changes = {}
    do: Names = []
    play: Literal["", "train", "test"] = ""


class Evaluation(Table):
    scorer: str = ""
    parameters: dict[str, Any] = {}
    set: Changes = {}
    application: bool = False
    steps: list[EvaluationStep] = [EvaluationStep(play="train"), EvaluationStep(play="test")]


T = TypeVar("T", bound=Table)


def checked(kind: type[T], given: Any, where: str) -> T:
    """The table, or an error that names the key. `where` is the table's own key, with its dot."""
    if not isinstance(given, dict):
        raise CraniuxError(f"'{where.rstrip('.')}' must be a table, not {given!r:.60}.", where.rstrip("."))
    for name in given.keys() - kind.model_fields.keys():
        error = unknown("key", name, kind.model_fields)
        raise CraniuxError(f"{where}{name}: {error}", where + name)
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        key = (where + ".".join(map(str, first["loc"]))).rstrip(".")
        cause = first["msg"].removeprefix("Value error, ").replace("Input", "it")
        raise CraniuxError(f"{key}: {first['input']!r:.60} is refused: {cause}.", key) from None


def updated(table: T, changes: Any, where: str) -> T:
    if not isinstance(changes, dict):
        return checked(type(table), changes, where)
    return checked(type(table), {**table.model_dump(exclude_unset=True), **changes}, where)
