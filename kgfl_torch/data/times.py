"""A time column in seconds, from numbers in some unit or from dates."""

import datetime
import re
import unicodedata
import warnings
from collections.abc import Sequence

import numpy as np

from kgfl_torch.data.runs import SAMPLE
from kgfl_torch.errors import KGFLError, check_choice

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
CONFIRM = "Set time_unit= to confirm or change this."
SPELLINGS = {
    "s": "s|secs?|seconds?|sek",
    "ms": "ms|msecs?|millis?|millisec(ond)?s?",
    "us": "[u\u03bc]s|[u\u03bc]secs?|micros?|microsec(ond)?s?",
    "ns": "ns|nsecs?|nanos?|nanosec(ond)?s?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "days?",
}
DAY = r"\d+[-/.]\d+[-/.]\d+|\d+[- ][a-z]{3,}[- ]\d+|[a-z]{3,} \d+,? \d{4}"
CLOCK = r"\d+(:\d+)+([.,]\d+)?( ?([ap]m|z|utc|[-+][\d:]+))?"
# As MATLAB and pandas write it: "1.5 sec" and "0 days 00:00:01.5".
QUANTITY = r"(-?\d+(?:\.\d*)?(?:e[-+]\d+)?) ?(s|sec|ms|us|min|hr|days?)"
DURATION = re.compile(rf"-?\d+ days?,? \+?[\d:.]+|{QUANTITY}")
TIME = re.compile(rf"({DAY})([t ]+{CLOCK})?|{CLOCK}|{DURATION.pattern}", re.IGNORECASE)
LONG_STEP = 5  # bare stamps that advance by so much are more often milliseconds than seconds


def known_unit(unit: object) -> str:
    """The user's `time_unit`, checked."""
    unit = re.sub("[\u00b5\u03bc]", "u", str(unit))
    check_choice("time_unit", unit, SECONDS)
    return unit


def written_unit(header: str) -> str | None:
    """The unit in a header such as "Time (sec)", "t_ms" or "TimeUS"."""
    header = unicodedata.normalize("NFKC", header).lower()
    if re.search(r"[(\[]\s*\d", header):  # a multiple of a unit, as in [10 ms]
        return None
    header = re.sub(r"[(\[]d[)\]]", " days", header)  # outside brackets, d is too common a letter
    words = re.findall(r"[^\W\d_]+", re.sub(r"^([\w()]+\.)+(?=\w)", "", header))  # without a struct's path
    for word in reversed(words):
        for unit, spelling in SPELLINGS.items():
            if re.fullmatch(rf"(time(stamp)?|elapsed(time)?)?({spelling})", word):
                return unit
    return None


def guess_unit(stamps: np.ndarray, label: str, px4: bool) -> tuple[str, str | None]:
    """The unit of bare numbers, and a note if that is a guess. Where no guess is safe, it is an error."""
    steps = np.abs(np.diff(stamps[np.isfinite(stamps)]))
    if not steps.any():
        return "s", None
    step, first, last = np.median(steps[steps > 0]), np.nanmin(stamps), np.nanmax(stamps)
    if px4 and step >= 100 and not np.nansum(stamps % 1):
        return (
            "us",
            f"{label!r} was read as microseconds, as in PX4 logs. {CONFIRM}",
        )
    if unit := _since_1970(first, step):
        return unit, None
    if last - first < 2 and (36_526 < first < 73_050 or 730_486 < first < 767_010):
        raise KGFLError(
            f"{label!r} starts at {first:.10g}, which may be a date as Excel or MATLAB count days. "
            "Set time_unit='d' if it is, and time_unit='s' if these are seconds."
        )
    if step >= LONG_STEP:
        raise KGFLError(
            f"{label!r} advances by {step:.6g} a row and has no unit, so it may not be in seconds. "
            f"Set time_unit= to one of {', '.join(SECONDS)}."
        )
    doubt = f"{label!r} has no unit and was read as seconds, {step:.4g} s a row. {CONFIRM}"
    return "s", doubt if step > 0.9 else None


def array_unit(stamps: np.ndarray, name: str = "t") -> tuple[str, str | None]:
    """The same for an array, which is in seconds unless its name or its size says otherwise."""
    some = stamps[:SAMPLE].astype(float)
    some = some[np.isfinite(some)]
    steps = np.abs(np.diff(some))
    if not steps.any():
        return "s", None
    step, unit = np.median(steps[steps > 0]), written_unit(name)
    if unit is None and (unit := _since_1970(some[0], step)):
        return unit, None
    if unit == "s" or (unit and SECONDS[unit] < 1 and stamps.dtype.kind in "iu"):
        return unit, None
    # A pandas column keeps its name when it is divided by 1000.
    if unit and (step >= 1 or SECONDS[unit] > 1):
        return unit, f"{name!r} was read in {unit}, as its name says. {CONFIRM}"
    # They may be a timer's counts. Fractions at about one a row are rather a slow logger's seconds.
    counts = np.ptp(some) > 256 and (step > 1.5 or np.allclose(some, some.round(), rtol=0))
    doubt = f"{name!r} was read as seconds, {step:.4g} s a row. {CONFIRM}"
    return "s", doubt if unit or counts or step >= LONG_STEP else None


def _since_1970(first: float, step: float) -> str | None:
    """The unit in which the stamps fall in this century, at a rate that suits a log."""
    units = ("s", "ms", "us", "ns")
    return next(
        (unit for unit in units if 0.9e9 < first * SECONDS[unit] < 4e9 and step * SECONDS[unit] <= 60), None
    )


def without_rollovers(stamps: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """The stamps of a clock that starts again after one of these periods, as if it had run on."""
    steps = np.diff(stamps)
    back = np.flatnonzero(steps < 0)
    if not len(back) or not (steps > 0).any():
        return stamps
    added, usual = np.zeros(len(stamps)), np.median(steps[steps > 0])
    for period in periods:
        rolled = (np.abs(steps[back] + period - usual) <= usual) & (period > 100 * usual)
        added[back[rolled & (stamps[back] < period)] + 1] = period
    return stamps + added.cumsum()


def are_times(stamps: np.ndarray) -> bool:
    """Whether these are dates, times of day or durations, as text or as objects, rather than numbers."""
    return stamps.dtype.kind in "mM" or (
        stamps.dtype.kind in "OU"
        and any(
            isinstance(cell, datetime.date | datetime.timedelta) or TIME.fullmatch(str(cell).strip())
            for cell in stamps.flat[:20]
        )
    )


def elapsed(clocks: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Clocks in seconds. Dates count from the first one of them all."""
    dates = (stamps[~np.isnat(stamps)][:1] for stamps in clocks if stamps.dtype.kind == "M")
    origin = next((first[0] for first in dates if len(first)), np.datetime64(0, "s"))
    origin += np.timedelta64(0, "s")  # months and years have no length of their own
    spans = [stamps - origin if stamps.dtype.kind == "M" else stamps for stamps in clocks]
    return [span / np.timedelta64(1, "s") if span.dtype.kind == "m" else span for span in spans]


def parse_times(stamps: np.ndarray, label: str) -> np.ndarray:
    """Dates as NumPy times. Durations and times of day in seconds, running on past midnight."""
    import pandas as pd

    if stamps.dtype.kind in "mM":
        return stamps
    text = pd.Series(stamps, dtype=object).map(lambda cell: "" if pd.isna(cell) else str(cell).strip())
    text = text.mask(text == "").astype(object)
    if text.isna().all():
        return np.full(len(text), np.nan)
    text = text.str.replace(r"(:\d\d)[,:](\d{3,})|(:\d\d),(\d+)", r"\1\3.\2\4", regex=True)
    sample = text.dropna().iloc[0]
    if text.dropna().str.fullmatch(QUANTITY).all():
        numbers, units = (part for _, part in text.str.extract(QUANTITY).items())
        seconds = {unit: SECONDS[written_unit(unit) or "s"] for unit in units.dropna().unique()}
        return numbers.to_numpy(float, na_value=np.nan) * units.map(seconds).to_numpy(float)
    if DURATION.fullmatch(sample) or re.fullmatch(r"\d+:\d\d(:\d\d(\.\d*)?|\.\d+)", sample):
        text = text.str.replace(r"^(\d+:\d\d\.\d+)$", r"0:\1", regex=True)
        readings = [pd.to_timedelta(text, errors="coerce")]
    elif re.fullmatch(r"\d+:\d\d", sample):
        raise KGFLError(f"{sample!r} in {label!r} may be hours or minutes. Write it as hh:mm:ss.")
    elif re.match(r"\d{4}\D", sample):
        readings = [pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")]
    else:
        readings = []
    if not readings or (readings[0].isna() != text.isna()).all():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas remarks on the order of day and month; both are tried
            readings += [
                pd.to_datetime(text, format="mixed", dayfirst=d, utc=True, errors="coerce") for d in (0, 1)
            ]
    # Only differences matter. Across midnight, the wrong order of day and month makes a leap of a month.
    best = min(readings, key=lambda times: (times.isna().sum(), times.max() - times.min()))
    for cell in text[best.isna() & text.notna()][:1]:
        raise KGFLError(f"{cell!r} in {label!r} is not a time. Write dates as 2024-01-31 12:00:00.25.")
    if best.dtype.kind == "m":
        return without_rollovers(best.dt.total_seconds().to_numpy(), [SECONDS["d"]])
    return best.dt.tz_localize(None).to_numpy()
