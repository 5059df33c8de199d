"""One log, as many loggers would write it."""

import json

import numpy as np
import pandas as pd
import pytest

from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.errors import KGFLError
from kgfl_torch.io import read, stream

pytestmark = pytest.mark.filterwarnings("error")
NOON = pd.Timestamp("2024-03-01 12:00:00")


def csv(frame, **options):
    return frame.to_csv(**{"index": False} | options)


def lines(log, form):
    return "".join(form.format(**row) + "\n" for row in log.to_dict("records"))


def arrivals(log, every=0.033, start=NOON):
    """The stamps of a monitor that looks at the port now and then."""
    seen = start + pd.to_timedelta(np.ceil(log.time / every) * every, unit="s").dt.round("ms")
    return log.assign(seen=seen.dt.strftime("%H:%M:%S.%f").str[:-3], ms=(1000 * log.time).round().astype(int))


def on_change(log):
    return log.u.where(log.u.diff() != 0)


def event_rows(log):
    before = log.assign(u=log.u.shift())[on_change(log).notna()][1:]
    return pd.concat([before, log]).sort_values("time", kind="stable")


def side_by_side(log, names):
    commands = log[["time", "u"]][::4].reset_index(drop=True)
    return pd.concat([log[["time", "pos", "vel"]], commands], axis=1).set_axis(names, axis=1)


def long(log, names=("time", "name", "value")):
    status = pd.DataFrame({"time": log.time[::50], "variable": "status", "value": "ok"})
    rows = pd.concat([log.melt("time"), status]).sort_values("time", kind="stable")
    return rows.set_axis(list(names), axis=1)


def late_topic(log):
    """The input's rows reach the file after sensor rows with later stamps."""
    rows = pd.concat([log[["time", "pos", "vel"]], log[["time", "u"]].set_axis(log.index + 2.5)])
    return rows.sort_index()


def pages(log):
    return "".join(csv(log[k : k + 100]) for k in range(0, len(log), 100))


def labview(log, stamped):
    segments = (
        f"\t\nChannels\t3\t\t\t\nX0\t{k / 100}\t\t\t\nDelta_X\t0.01\t0.01\t0.01\t\n"
        + "***End_of_Header***\t\t\t\t\nX_Value\tpos\tvel\tu\tComment\n"
        + lines(log[k : k + 100], "{time}" * stamped + "\t{pos}\t{vel}\t{u}")
        for k in range(0, len(log), 100)
    )
    return "LabVIEW Measurement\t\n***End_of_Header***\t\n" + "".join(segments)


def nested(row):
    return json.dumps(
        {"t": row["time"], "rig": {"pos": row["pos"], "vel": row["vel"]}, "u": row["u"], "a": [1]}
    )


LAYOUTS = {
    "input on change": (lambda log: csv(log.assign(u=on_change(log))), {}),
    "event rows": (lambda log: csv(event_rows(log)), {}),
    "event rows, no clock": (lambda log: csv(event_rows(log)), {"dt": 0.01}),
    "rows of topics": (lambda log: csv(late_topic(log)), {}),
    "paired time": (lambda log: csv(side_by_side(log, ["time", "pos", "vel", "time", "u"])), {}),
    "paired, named": (lambda log: csv(side_by_side(log, ["t", "pos", "vel", "t", "u"])), {"time": "t"}),
    "paired by pandas": (lambda log: csv(side_by_side(log, ["Time", "pos", "vel", "Time.1", "u"])), {}),
    "own clock": (lambda log: csv(side_by_side(log, ["time", "pos", "vel", "u_time", "u"])), {}),
    "paired, any names": (lambda log: csv(side_by_side(log, ["t_enc", "pos", "vel", "Time - cmd", "u"])), {}),
    "paired, one named": (
        lambda log: csv(side_by_side(log, ["time", "pos", "vel", "cmd_stamp", "u"])),
        {"time": "time"},
    ),
    "two clocks a row": (
        lambda log: csv(log.assign(host_time=10 * log.index + 77)[["time", "pos", "vel", "host_time", "u"]]),
        {},
    ),
    "clock after": (
        lambda log: csv(side_by_side(log, ["t", "pos", "vel", "t", "u"]).iloc[:, [1, 2, 0, 4, 3]]),
        {},
    ),
    "long": (lambda log: csv(long(log)), {}),
    "long, any labels": (lambda log: csv(long(log, ["Zeit", "Kanal", "Wert"]), sep=";"), {"time": "Zeit"}),
    "long, no header": (lambda log: csv(long(log), header=False), {"time": "column1"}),
    "long, units row": (lambda log: csv(long(log)).replace("value\n", "value\ns,,-\n"), {}),
    "long, decimal commas": (lambda log: csv(long(log), sep=";").replace(".", ","), {}),
    "long, by signal": (lambda log: csv(log.melt("time")), {}),
    "long, no clock": (lambda log: csv(long(log)[["name", "value"]]), {"dt": 0.01}),
    "bursts": (lambda log: csv(log.assign(time=1.7e9 + log.index // 7 * 0.07 + log.index % 7 * 4e-5)), {}),
    "monitor": (lambda log: "1:00 boot\npos,vel,u\n" + lines(arrivals(log), "{seen} -> {pos},{vel},{u}"), {}),
    "monitor, no header": (
        lambda log: lines(arrivals(log), "[{seen}] {pos} {vel} {u}"),
        {"states": ["column1", "column2"], "inputs": "column3"},
    ),
    "monitor, millis": (
        lambda log: (
            "12:00:00.000 -> Ready\n12:00:00.000 -> millis\tpos\tvel\tu\n"
            + lines(arrivals(log), "{seen} -> {ms}\t{pos}\t{vel}\t{u}\t")
        ),
        {},
    ),
    "monitor, midnight": (
        lambda log: lines(
            arrivals(log, start=NOON + pd.Timedelta("11:59:55")), "{seen} > pos={pos}, vel={vel}, u={u}"
        ),
        {},
    ),
    "pairs": (lambda log: "Ready\n" + lines(log, "pos:{pos}\tvel:{vel}\tu:{u}"), {"dt": 0.01}),
    "pairs with units": (
        lambda log: lines(arrivals(log), "t_ms: {ms} | pos: {pos} rad | vel: {vel} rad/s | u: {u} V"),
        {},
    ),
    "pairs, unit of time": (lambda log: lines(arrivals(log), "t={ms:.0f}ms pos={pos} vel={vel} u={u}"), {}),
    "pairs, several words": (
        lambda log: lines(log, "Arm pos: {pos}, Arm speed: {vel}, Fan speed: 3, u: {u}"),
        {"states": ["pos", "arm speed"], "dt": 0.01},
    ),
    "pairs, coloured log": (
        lambda log: lines(arrivals(log), "\x1b[32m2024-03-01 {seen} INFO pos={pos} vel={vel} u={u}\x1b[0m"),
        {},
    ),
    "a pair a line": (lambda log: lines(log, ">pos:{pos}\n>vel:{vel}\n>u:{u}"), {"dt": 0.01}),
    "json": (lambda log: "\n".join(map(nested, log.to_dict("records"))), {}),
    "json, monitor": (
        lambda log: lines(arrivals(log), '{seen} -> {{"pos": {pos}, "vel": {vel}, "u": {u}}}'),
        {},
    ),
    "json, one list": (
        lambda log: log.rename(columns={"time": "ts"}).to_json(orient="records", indent=1),
        {},
    ),
    "json, long": (lambda log: long(log).to_json(orient="records", lines=True), {}),
    "json, dates": (
        lambda log: log.assign(time=NOON + pd.to_timedelta(10 * log.index, "ms")).to_json(
            orient="records", lines=True, date_format="iso"
        ),
        {},
    ),
    "date index": (
        lambda log: (
            log.drop(columns="time").set_axis(pd.date_range(NOON, periods=len(log), freq="10ms")).to_csv()
        ),
        {},
    ),
    "timedelta": (lambda log: csv(log.assign(time=pd.to_timedelta(10 * log.index, "ms"))), {}),
    "timetable": (lambda log: "Time,pos,vel,u\n" + lines(log, "{time} sec,{pos},{vel},{u}"), {}),
    "timetable, exponents": (
        lambda log: (
            "Time,pos,vel,u\n" + lines(log.assign(time=log.time / 60), "{time:.12e} min,{pos},{vel},{u}")
        ),
        {},
    ),
    "index of seconds": (lambda log: log.set_index("time").rename_axis(None).to_csv(), {}),
    "timer overflow": (
        lambda log: csv(
            log.assign(time=(10_000 * log.index - 5_000_000) % 2**32).rename(columns={"time": "micros"})
        ),
        {},
    ),
    "scope, increment": (
        lambda log: (
            "X,pos,vel,u,Start,Increment,\nSequence,Volt,Volt,Volt,-3.0e+00,1.0e-02\n"
            + lines(log.assign(k=log.index).astype({"k": str}), "{k},{pos},{vel},{u},")
        ),
        {"time": "X"},
    ),
    "scope, interval": (lambda log: "Model,X\nSample Interval,10,ms\n" + csv(log.drop(columns="time")), {}),
    "scope, interval with unit": (lambda log: "Sample Interval,10 ms\n" + csv(log.drop(columns="time")), {}),
    "scope, axis in seconds": (lambda log: "x-axis,pos,vel,u\nsecond,V,V,V\n" + csv(log, header=False), {}),
    "scope, settings": (
        lambda log: (
            '"Points =",1200,\n"Channel","pos","vel","u"\n"Gain = ",10,1,1\n"Time (s)","(V)","(V)","(V)"\n'
            + csv(log, header=False)
        ),
        {},
    ),
    "line breaks in notes": (
        lambda log: csv(log.assign(note=np.where(log.index % 333, "", 'a "b",\n\n1,2'))),
        {},
    ),
    "inch marks": (lambda log: "time,pos,vel,u,note\n" + lines(log, '{time},{pos},{vel},{u},5" arm'), {}),
    "pages": (pages, {}),
    "labview": (lambda log: labview(log, stamped=True), {}),
    "labview, no stamps": (lambda log: labview(log, stamped=False), {}),
}


@pytest.mark.parametrize(("write", "options"), LAYOUTS.values(), ids=LAYOUTS)
def test_layouts_read_alike(tmp_path, rig, quietly, assert_is_the_log, write, options):
    (tmp_path / "log.txt").write_text(write(rig.log))
    data = quietly(tmp_path, **options)
    assert_is_the_log(data)
    assert data.repairs == ()


@pytest.mark.parametrize("layout", ["json", "pairs"])
def test_a_garbled_record_splits_the_run(tmp_path, rig, quietly, layout):
    write, options = LAYOUTS[layout]
    rows = write(rig.log).removeprefix("Ready\n").splitlines()
    rows[500] = rows[500][:8] + rows[501]
    (tmp_path / "log.txt").write_text("\n".join(rows))
    data = quietly(tmp_path, **options)
    assert data.stops.tolist() == [500, 1199] and "line 501" in data.repairs[0]


def test_a_garbled_cell_in_a_capture_splits_the_run(tmp_path, rig, quietly):
    log = arrivals(rig.log).astype({"pos": object})
    log.loc[500, "pos"] = "0.1\u2e2e3"
    (tmp_path / "log.txt").write_text(
        "millis,pos,vel,u\n".join(["12:00:00.000 -> ", lines(log, "{seen} -> {ms},{pos},{vel},{u}")])
    )
    data = quietly(tmp_path)
    assert data.stops.tolist() == [500, 1199] and "line 502" in data.repairs[0]


def test_tables_side_by_side_are_never_taken_for_one_in_silence(tmp_path, rig, quietly):
    table = side_by_side(rig.log, ["time", "pos", "vel", "time_cmd", "u"])
    table.to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(KGFLError, match=r"'u' beside 'time_cmd'\. Leave out dt="):
        quietly(tmp_path, dt=0.01)
    table.dropna().to_csv(tmp_path / "log.csv", index=False)
    assert "as in 'time_u'" in quietly(tmp_path).repairs[0]
    table.dropna().rename(columns={"time_cmd": "time_u"}).to_csv(tmp_path / "log.csv", index=False)
    np.testing.assert_array_equal(quietly(tmp_path).u[:, 0], rig.log.u[:300])


@pytest.fixture
def topics(tmp_path, rig):
    log = rig.log.assign(timestamp=50_000_000 + 10_000 * rig.log.index)
    for flight in "a", "b":
        log[["timestamp", "pos", "vel"]].to_csv(tmp_path / f"{flight}_attitude_0.csv", index=False)
        log[["timestamp", "u"]][::2].to_csv(tmp_path / f"{flight}_motors_0.csv", index=False)
        log[["timestamp"]].assign(volts=12).to_csv(tmp_path / f"{flight}_battery_0.csv", index=False)
    return tmp_path


def test_a_file_for_each_topic(topics, quietly, assert_is_the_log):
    assert_is_the_log(quietly(topics / "a_*"))
    assert quietly(topics).stops.tolist() == [1200, 2400]
    with pytest.raises(KGFLError, match=r"no column 'volt' \(is it 'volts'"):
        quietly(topics, inputs="volt")


def test_a_name_in_two_topics_needs_its_file(topics, quietly, assert_is_the_log):
    (topics / "a_setpoint_0.csv").write_text("timestamp,pos\n50000000,1\n50100000,2\n")
    with pytest.raises(KGFLError, match=r"'pos' is in both.*'a_setpoint_0.pos'"):
        quietly(topics / "a_*")
    assert_is_the_log(quietly(topics / "a_*", states=["attitude.pos", "vel"]))


def test_files_share_the_origin_of_their_dates_and_may_be_rotated(tmp_path, rig, quietly, assert_is_the_log):
    log = rig.log.assign(time=NOON + pd.to_timedelta(10 * rig.log.index, "ms"))
    early = pd.DataFrame({"time": [NOON - pd.Timedelta("3s")], "u": [9.0]})
    pd.concat([early, log[["time", "u"]][::20]]).to_csv(tmp_path / "commands.csv", index=False)
    for k in 0, 600:
        log[["time", "pos", "vel"]][k : k + 600].to_parquet(tmp_path / f"sensors{k}.parquet")
    assert_is_the_log(quietly(tmp_path))


def test_clocks_that_never_meet(tmp_path, rig, quietly):
    rig.log[["time", "pos", "vel"]].to_csv(tmp_path / "a.csv", index=False)
    rig.log[["time", "u"]].assign(time=rig.log.time + 1000).to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(KGFLError, match=r"share no time.*'u' from 1000 to"):
        quietly(tmp_path)


def test_beside_whole_logs_only_a_file_of_another_kind_may_lack_the_signals(tmp_path, rig, quietly):
    rig.log.to_csv(tmp_path / "a.csv")
    (tmp_path / "events.jsonl").write_text('{"event": "start"}\n{"event": "stop"}\n')
    assert quietly(tmp_path).repairs == ("Skipped 1 file(s) with none of the signals, first events.jsonl.",)
    rig.log.drop(columns="u").to_csv(tmp_path / "b.csv")
    with pytest.raises(KGFLError, match=r"b\.csv.*no column 'u'"):
        quietly(tmp_path)


@pytest.mark.parametrize("header", ["time,pos ({}),vel,u\n", "time,pos,vel,u\ns,{},-,V\n"])
def test_units_must_agree(tmp_path, rig, quietly, header):
    for k, unit in enumerate(["deg", "°", "rad"]):
        (tmp_path / f"{k}.csv").write_text(header.format(unit) + csv(rig.log, header=False), encoding="utf-8")
    assert len(quietly(tmp_path / "[01].csv").starts) == 2
    for reader in read, lambda *a, **k: list(stream(*a, **k)):
        with pytest.raises(KGFLError, match=r"'pos' is in rad here, but in deg in 0\.csv"):
            reader(tmp_path, states=["pos", "vel"], inputs="u")


@pytest.mark.parametrize("function", [read, stream, Trajectories])
def test_an_unknown_keyword_lists_the_valid_ones(function):
    with pytest.raises(KGFLError, match=r"'angle' \(is it 'angles'\?\).*dt, .*time_unit"):
        function("log.csv", angle="pos")


@pytest.mark.parametrize("every", [1, 20])
@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_noisy_event_rows_are_known_by_their_stamps_when_dt_is_given(
    tmp_path, rig, quietly, assert_is_the_log, every, suffix
):
    before = rig.log.assign(u=rig.log.u.shift())[every::every]
    before[["pos", "vel"]] += np.random.default_rng(0).normal(0, 0.01, (len(before), 2))
    log = pd.concat([before, rig.log]).sort_index(kind="stable")
    log.to_csv(tmp_path / "log.csv", index=False)
    np.savez(tmp_path / "log.npz", **log.assign(time=1000 * log.time))
    data = quietly(tmp_path / f"log.{suffix}", dt=0.01)
    assert_is_the_log(data)
    assert "Kept the last row" in data.notes[0]


@pytest.mark.parametrize("tick", [0.0101, 0.0156, 0.02, 10, "jittery", "garbled"])
def test_dt_keeps_every_row_of_a_bad_clock(tmp_path, rig, quietly, assert_is_the_log, tick):
    if tick == "jittery":
        stamps = (rig.log.time + np.random.default_rng(0).uniform(0, 0.006, len(rig.log))).round(2)
    elif tick == "garbled":
        stamps = rig.log.time.astype(object).mask(rig.log.index == 1100, "oops")
    else:
        stamps = tick * (rig.log.time // tick)
    rig.log.assign(time=stamps).to_csv(tmp_path / "log.csv", index=False)
    assert_is_the_log(quietly(tmp_path, dt=0.01))


@pytest.mark.parametrize("early", [0, 1])
def test_clocks_that_nearly_always_agree_lose_no_rows(tmp_path, rig, quietly, early):
    ms = 10 * rig.log.index - early * (np.random.default_rng(0).random(len(rig.log)) < 0.05)
    rig.log[["time", "pos", "vel"]].to_csv(tmp_path / "sensors.csv", index=False)
    rig.log[["u"]].assign(time_ms=ms).to_csv(tmp_path / "motor.csv", index=False)
    data = quietly(tmp_path)
    assert len(data.starts) == 1 and not data.repairs
    np.testing.assert_allclose(data.x, rig.log[["pos", "vel"]], atol=1e-9)
    np.testing.assert_allclose(data.u[:, 0], rig.log.u, atol=0.4 * early + 1e-9)


def test_dates_are_not_joined_with_a_count_of_seconds(tmp_path, rig, quietly):
    rig.log[["time", "pos", "vel"]].to_csv(tmp_path / "sensors.csv", index=False)
    dates = NOON + pd.to_timedelta(10 * rig.log.index, unit="ms")
    rig.log[["u"]].assign(time=dates).to_csv(tmp_path / "motor.csv", index=False)
    with pytest.raises(KGFLError, match="'u' is stamped with dates and 'pos' is not"):
        quietly(tmp_path)


@pytest.mark.parametrize(
    ("header", "dt"),
    [
        ("time_h,h,time_u,u", 0.01),
        ("time_h,h,other,u", 36),
        ("Time (d),h,other,u", 864),
        ("time,h,other,u\nd,m,-,V", 864),
    ],
)
def test_one_letter_is_a_unit_of_time_or_a_name(tmp_path, rig, quietly, header, dt):
    (tmp_path / "log.csv").write_text(
        f"{header}\n" + csv(rig.log[["time", "pos", "time", "u"]], header=False)
    )
    assert quietly(tmp_path, states="h").dt == pytest.approx(dt)


def test_intervals_and_stamps_in_numpys_units_of_time(tmp_path, rig, quietly, assert_is_the_log):
    np.savez(tmp_path / "log.npz", **rig.log.drop(columns="time"), dt=np.timedelta64(10**7, "ns"))
    assert_is_the_log(quietly(tmp_path))
    months = np.datetime64("2001-01") + np.arange(4)
    assert (Trajectories(y=[1, 2, 4, 3], u=[1, 0, 2, 1], t=months).t / 86400).tolist() == [0, 31, 59, 90]


def test_a_tilde_in_a_name_and_a_huge_integer_are_plain_errors(tmp_path, quietly):
    with pytest.raises(KGFLError, match="no file"):
        quietly("~run1.csv")
    records = [{"time": k / 10, "pos": 10 ** (200 * k), "vel": k, "u": k} for k in range(3)]
    (tmp_path / "log.json").write_text(json.dumps(records))
    with pytest.raises(KGFLError, match="'pos' is infinite"):
        quietly(tmp_path / "log.json")
