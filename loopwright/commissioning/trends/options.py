"""What a reader may have to be told, because a file does not always show it."""

from dataclasses import dataclass

from loopwright.errors import InputError, suggest

DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = {"point": ".", "comma": ","}
TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line option of the same name. `start` and `end` count from the first row."""

    time: str | int | None = None
    dt: float | None = None
    time_unit: str | None = None
    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    start: float | None = None
    end: float | None = None

    def __post_init__(self) -> None:
        if self.time is not None and self.dt is not None:
            raise InputError("give --time or --dt, not both")
        if self.dt is not None and not 1e-9 <= self.dt <= 1e9:
            raise InputError(f"--dt must be above zero, from 1e-9 to 1e9 s, not {self.dt:g}")
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise InputError("--start must come before --end")
        for option, value, known in (
            ("--time-unit", self.time_unit, TIME_UNITS),
            ("--dates", self.dates, DATE_ORDERS),
            ("--decimal", self.decimal, DECIMAL_MARKS),
        ):
            if value is not None and value not in known:
                raise InputError(f"{option}: unknown value '{value}'{suggest(value, known)}")
