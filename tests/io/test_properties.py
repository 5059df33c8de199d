"""One log in random layouts and clocks gives one fit. A damaged file gives a result or a KGFLError."""

import contextlib
import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kgfl_torch as kgfl

STATES = np.array([[0.0, 0.0], [0.4, -1.0], [-0.5, 1.0]])
CLOCKS = {
    "time": lambda t: t,
    "t [ms]": lambda t: (1000 * t).round(3),
    "TimeUS": lambda t: (1e6 * (t + 80)).round(),
    "timestamp": lambda t: 1.7e9 + t,
    "Time": lambda t: pd.Timestamp("2024-03-01 23:59:55") + pd.to_timedelta((1e6 * t).round(), "us"),
}


def sensor(rig, name, every, offset):
    t = rig.log.time[::every] + offset
    return pd.DataFrame({"time": t, name: rig.at(t)[:, ["pos", "vel"].index(name)].round(6)})


def wide(topics):
    return (
        pd.concat([topic.set_index(topic.time.round(6)).drop(columns="time") for topic in topics], axis=1)
        .sort_index()
        .reset_index()
    )


def tables(topics, layout, clock):
    """The tables in which a logger with this layout would keep the topics."""
    if layout == "paired":
        return [
            pd.concat([tables([topic], "files", clock)[0].reset_index(drop=True) for topic in topics], axis=1)
        ]
    frames = {
        "files": lambda: topics,
        "sparse": lambda: [wide(topics)],
        "long": lambda: [pd.concat([topic.melt("time") for topic in topics]).sort_values("time")],
    }[layout]()
    return [frame.assign(time=CLOCKS[clock](frame.time)).rename(columns={"time": clock}) for frame in frames]


def assert_is_the_pendulum(model):
    assert model.relative_degree == (2,)
    np.testing.assert_allclose(model.eta(STATES).ravel(), 2, rtol=0.02)
    np.testing.assert_allclose(
        model.zeta(STATES)[:, 0], -9.81 * np.sin(STATES[:, 0]) - STATES[:, 1] / 2, atol=0.1
    )


@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(
    layout=st.sampled_from(["files", "sparse", "long", "paired"]),
    clock=st.sampled_from(list(CLOCKS)),
    form=st.sampled_from(["csv", "semicolons", "gz", "jsonl", "parquet"]),
    rates=st.tuples(st.integers(1, 4), st.integers(1, 4), st.sampled_from([1, 2, 5, 20])),
    offset=st.sampled_from([0, 0.003, 0.007]),
)
def test_random_layouts_and_clocks_give_one_fit(
    tmp_path_factory, rig, quietly, layout, clock, form, rates, offset
):
    topics = [
        sensor(rig, "pos", rates[0], offset),
        sensor(rig, "vel", rates[1], 0),
        rig.log[["time", "u"]][:: rates[2]],
    ]
    folder = tmp_path_factory.mktemp("log")
    for k, table in enumerate(tables(topics, layout, clock)):
        if form == "jsonl" and layout != "paired":
            table.to_json(folder / f"{k}.jsonl", orient="records", lines=True, date_format="iso")
        elif form == "parquet" and layout != "paired":
            table.to_parquet(folder / f"{k}.parquet")
        else:
            dialect = {"sep": ";", "decimal": ","} if form == "semicolons" else {}
            table.to_csv(folder / f"{k}.csv{'.gz' * (form == 'gz')}", index=False, **dialect)
    data = quietly(folder)
    assert data.repairs == () and data.dt == pytest.approx(0.01 * max(rates[:2]), rel=1e-4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kgfl.KGFLWarning)
        assert_is_the_pendulum(kgfl.fit(data))


@pytest.fixture(scope="module")
def texts(rig):
    log = rig.log[:90].round(4)
    return [
        log.to_csv(index=False),
        log.assign(pos=log.pos.where(log.index % 3 == 0).ffill(), u=log.u.where(log.index % 4 == 0)).to_csv(
            sep=";", decimal=","
        ),
        log.melt("time").to_csv(index=False),
        log.to_json(orient="records", lines=True),
        "".join(
            f"12:00:{r.time // 0.03 * 0.03:06.3f} -> pos:{r.pos} vel:{r.vel} u:{r.u}\n"
            for r in log.itertuples()
        ),
    ]


JUNK = st.sampled_from(
    [*'\n\r\t ,;:."#-e{}[]\x00', "", "nan", "inf", "1e308", "-127", "9" * 30, "time", "u", "\n\n"]
)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    kind=st.integers(0, 4),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 5, 300, 10**4]), JUNK), min_size=1, max_size=6
    ),
    packed=st.booleans(),
)
def test_a_mutated_text_log_is_read_or_refused(tmp_path_factory, texts, quietly, kind, edits, packed):
    text = texts[kind]
    for place, length, junk in edits:
        start = int(place * len(text))
        text = text[:start] + junk + text[start + length :]
    path = tmp_path_factory.getbasetemp() / "mutated.txt"
    path.write_bytes(gzip.compress(text.encode()) if packed else text.encode())
    with contextlib.suppress(kgfl.KGFLError), warnings.catch_warnings():
        warnings.simplefilter("error")
        data = quietly(path)
        assert (
            np.isfinite(np.c_[data.x, data.u]).all() and data.dt > 0 and (data.stops - data.starts > 1).all()
        )
