"""What the label of a column says: whose name it bears, its unit, and whether it is a clock."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from kgfl_torch.data.times import written_unit
from kgfl_torch.errors import KGFLError

UNIT = re.compile(r"\s*(\((?!\d+\))[^()]*\)|\[(?!\d+\])[^\[\]]*\])\s*$")  # "(rad)" or "[V]", but not "[0]"
MESSAGE_TIME, MONITOR_TIME = "message_time", "monitor_time"  # stamps that a file keeps outside its columns
# The usual clocks as `fold` spells them, the most trusted first.
CLOCKS = (
    "messagetime",
    r"time\.?\d*",
    r"timestamp\.?\d*",
    "xvalue",
    "tout",
    "t",
    r"(elapsed)?(time(stamp)?|t)?(?P<unit>[a-z\u03bc/]+)",
    r"t\d+",
    "ts|stamp",
    "monitortime",
)
KEYS = ("name", "signal", "channel", "tag", "variable", "field", "key", "sensor", "topic", "metric", "id")
VALUES = ("value", "val", "reading")


class NoColumn(KGFLError):
    """No label bears the name."""

    def __init__(self, name: str, labels: Sequence[str]) -> None:
        self.name, self.labels = name, [label for label in labels if label]
        close = difflib.get_close_matches(name, self.labels, n=1)
        super().__init__(
            f"There is no column {name!r}{f' (is it {close[0]!r}?)' if close else ''}. {listed(labels)}"
            + ("" if name.isascii() else " If these look garbled, set encoding=.")
        )


def listed(labels: Sequence[str]) -> str:
    named = [repr(label) for label in labels if label]
    more = f" and {len(named) - 60} more" if len(named) > 60 else ""
    return f"The columns are: {', '.join(named[:60]) or 'none'}{more}."


def matches(name: str, labels: Sequence[str]) -> list[int]:
    """The labels that fit best: as written, as a struct's field, but for case and spaces, or for a unit."""
    key = _path(name)
    for fits in (
        lambda label: label == name,
        lambda label: label.endswith("." + name),
        lambda label: _path(label) == key,
        lambda label: _path(UNIT.sub("", label)) == key,
        lambda label: any(fold(path).endswith("." + key) for path in (label, UNIT.sub("", label))),
        lambda label: re.sub(r"\.(?=\D)", "", fold(UNIT.sub("", label))) == key,
    ):
        if found := [i for i, label in enumerate(labels) if fits(label)]:
            # The field of a struct array comes before that of each element.
            return [i for i in found if not re.search(r"\(\d+\)\.", labels[i])] or found
    return []


def only(found: Sequence[int], name: str, labels: Sequence[str]) -> int:
    """The one label that was found for the name."""
    if not found:
        raise NoColumn(name, labels)
    if len(found) > 1:
        raise KGFLError(
            f"{name!r} fits {len(found)} columns: {', '.join(repr(labels[i]) for i in found)}. "
            "Write the name in full, or rename the columns that share it."
        )
    return found[0]


def first_of(names: Sequence[str], labels: Sequence[str]) -> int | None:
    """The label that bears the earliest of these names."""
    return next((i for name in names for i in matches(name, labels)), None)


def fold(name: str) -> str:
    """Without case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("#%")


def unit_in(label: str) -> str:
    """The unit in brackets at the end, or ""."""
    found = UNIT.search(label)
    return found[1][1:-1].strip() if found else ""


def same_unit(one: str, other: str) -> bool:
    """Whether the two may be spellings of one unit, as deg, ° and degrees are."""

    def stem(unit: str) -> str:
        unit = fold(unit.strip("()[] ")).replace("°", "deg")
        for long, short in {"degree": "deg", "radian": "rad", "volt": "v", "second": "s", "sec": "s"}.items():
            unit = re.sub(f"{long}s?", short, unit)
        return re.sub(r"[.*·]|deg(?=[cfk]$)", "", unit)

    return stem(one) == stem(other)


def clock_rank(label: str) -> int | None:
    """The place among the usual clocks, or None if the label is not one of them."""
    name = _split_path(label)[1]
    if re.match(r"T(?![a-zA-Z])|Ts$", name) and not written_unit(label):  # a temperature, torque or interval
        return None
    for rank, pattern in enumerate(CLOCKS):
        found = re.fullmatch(pattern, fold(name))
        if found and ("unit" not in found.groupdict() or _is_time_with_unit(name)):
            return rank
    return None


def mentions_time(label: str) -> bool:
    """As t_cmd, enc_time and "Time - Plot 1" do."""
    return clock_rank(label) is not None or bool(re.search(r"(?i:time|stamp)|^t_|_t$", UNIT.sub("", label)))


def is_clock_of(name: str, label: str) -> bool:
    """Whether the label is named after this signal, as time_pos, posTime and t_pos are."""
    signal, clock = _split_path(name)[1], _split_path(label)[1]
    words = re.escape(fold(signal))
    return clock == f"t_{signal}" or bool(
        re.fullmatch(f"time(stamp)?{words}|{words}time(stamp)?", fold(clock))
    )


def clock_for(k: int, clocks: Sequence[int], labels: Sequence[str]) -> list[int]:
    """Of these clocks, that of column k: the one in its own struct or topic, or the one beside it.

    Several come back if nothing tells them apart.
    """
    groups = {i: _split_path(labels[i])[0] for i in clocks}
    above = [i for i in clocks if labels[k].startswith(groups[i])]
    if above:
        clocks = [i for i in above if len(groups[i]) == max(len(groups[j]) for j in above)]
    ranks = {i: clock_rank(labels[i]) or 0 for i in clocks}
    clocks = [i for i in clocks if ranks[i] == min(ranks.values())]
    if len(clocks) < 2 or len({groups[i] for i in clocks}) > 1 or clocks[1] == clocks[0] + 1:
        return list(clocks)
    # A table that ends with a clock, and begins with none, writes each clock after its signals.
    if clocks[0] > 0 and not any(labels[clocks[-1] + 1 :]):
        return [min(i for i in clocks if i > k)]
    return [max((i for i in clocks if i < k), default=clocks[0])]


def _is_time_with_unit(name: str) -> bool:
    """As time_ms, TimeUS and millis are."""
    words = re.findall(r"[^\W\d_]+", name.lower())
    timer = words[0].startswith(("time", "elapsed", "millis", "micros")) or words[0] == "t"
    return (
        timer
        and all(word in ("time", "timestamp", "elapsed", "t") or written_unit(word) for word in words)
        and bool(written_unit(name))
    )


def _split_path(label: str) -> tuple[str, str]:
    """The struct or topic, with its dot, and the name in it without a unit."""
    bare = UNIT.sub("", label)
    group = re.match(r"(.*\.(?=\D))?", bare, re.DOTALL)
    assert group is not None
    return group[0], bare[group.end() :]


def _path(name: str) -> str:
    """Folded, with dots for the slashes of an HDF5 path or a ROS topic."""
    return fold(name).replace("/", ".").lstrip(".")
