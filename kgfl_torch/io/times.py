"""A time column in seconds, from numbers in some unit or from dates."""

import re
import unicodedata
import warnings

import numpy as np

from kgfl_torch.errors import KGFLError
from kgfl_torch.io.cells import MISSING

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


def written_unit(header: str) -> str | None:
    """The unit in a header such as "Time (sec)", "t_ms" or "TimeUS"."""
    header = unicodedata.normalize("NFKC", header).lower()
    if re.search(r"[(\[]\s*\d", header):  # a multiple of a unit, as in [10 ms]
        return None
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
    for unit in "s", "ms", "us", "ns":
        if (
            0.9e9 < first * SECONDS[unit] < 4e9 and step * SECONDS[unit] <= 60
        ):  # since 1970, up to this century
            return unit, None
    if last - first < 2 and (36_526 < first < 73_050 or 730_486 < first < 767_010):
        raise KGFLError(
            f"{label!r} starts at {first:.10g}, which may be a date as Excel or MATLAB count days. "
            "Set time_unit='d' if it is, and time_unit='s' if these are seconds."
        )
    if step >= 5:
        raise KGFLError(
            f"{label!r} advances by {step:.6g} a row and has no unit, so it may not be in seconds. "
            f"Set time_unit= to one of {', '.join(SECONDS)}."
        )
    doubt = f"{label!r} has no unit and was read as seconds, {step:.4g} s a row. {CONFIRM}"
    return "s", doubt if step > 0.9 else None


def date_seconds(stamps: np.ndarray, label: str) -> np.ndarray:
    """Seconds elapsed at these dates or times of day, given as text or as NumPy times."""
    import pandas as pd

    if stamps.dtype.kind in "mM":
        return (stamps - stamps[np.isnat(stamps).argmin()]) / np.timedelta64(1, "s")
    text = pd.Series(stamps, dtype=object).map(lambda cell: "" if cell is None else str(cell).strip())
    text = text.mask(text.str.fullmatch(MISSING.pattern + "|nan", case=False)).astype(object)
    if text.isna().all():
        return np.full(len(text), np.nan)
    text = text.str.replace(r"(:\d\d)[,:](\d{3,})|(:\d\d),(\d+)", r"\1\3.\2\4", regex=True)
    sample = text.dropna().iloc[0]
    if re.fullmatch(r"\d+:\d\d(:\d\d(\.\d*)?|\.\d+)", sample):
        text = text.str.replace(r"^(\d+:\d\d\.\d+)$", r"0:\1", regex=True)
        readings = [pd.to_timedelta(text, errors="coerce")]
    elif re.fullmatch(r"\d+:\d\d", sample):
        raise KGFLError(f"{sample!r} in {label!r} may be hours or minutes. Write it as hh:mm:ss, or give dt.")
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
    return (best - best.min()).dt.total_seconds().to_numpy()
