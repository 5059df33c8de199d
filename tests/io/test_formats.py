"""Each format, in a file that its own library wrote."""

import bz2
import dataclasses
import datetime
import gzip
import json
import lzma
import sys
import warnings
from types import SimpleNamespace

import h5py
import matio
import numpy as np
import openpyxl
import pandas as pd
import pytest
from google.protobuf.wrappers_pb2 import DoubleValue
from mcap.writer import Writer as McapWriter
from mcap_protobuf.writer import Writer as ProtobufWriter
from pyulog import ULog
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy import sparse
from scipy.io import savemat

from kgfl_torch.errors import KGFLError

pytestmark = pytest.mark.filterwarnings("error")
START = 1_700_000_000 * 10**9


def arrays(log):
    return {name: log[name].to_numpy() for name in log}


@pytest.mark.parametrize(("suffix", "packer"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files(tmp_path, rig, quietly, assert_is_the_log, suffix, packer):
    path = tmp_path / f"log.csv.{suffix}"
    path.write_bytes(packer.compress(rig.log.to_csv(sep=";", decimal=",").encode("utf-16")))
    assert_is_the_log(quietly(tmp_path))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(KGFLError, match="is whole"):
        quietly(path)


def test_json_lines_with_a_list_of_states(tmp_path, rig, quietly, assert_is_the_log):
    frame = rig.log.assign(x=rig.log[["pos", "vel"]].to_numpy().tolist())[["time", "x", "u"]]
    frame.to_json(tmp_path / "log.jsonl.gz", orient="records", lines=True)
    for states in "x", ["x[0]", "x[1]"], ["x1", "x2"]:
        assert_is_the_log(quietly(tmp_path, states=states))


def test_hdf5(tmp_path, rig, quietly, assert_is_the_log):
    log = arrays(rig.log)
    with h5py.File(tmp_path / "groups.h5", "w") as file:
        file["sensors/pos"], file["sensors/vel"], file["sensors/time"] = log["pos"], log["vel"], log["time"]
        file["drive/u"], file["drive/time"] = log["u"][::5], 1000 * log["time"][::5]
        file["drive/time"].attrs["units"] = "ms"
        file.create_dataset("camera/frames", (10**6, 1000, 1000), "u1", chunks=(1, 1000, 1000))
    assert_is_the_log(quietly(tmp_path / "groups.h5", inputs="/drive/u"))
    with h5py.File(tmp_path / "table.h5", "w") as file:
        file["log"] = rig.log.drop(columns="time").to_records()
        file.attrs["dt"] = 0.01
    assert_is_the_log(quietly(tmp_path / "table.h5"))


def test_arrays_with_their_own_clocks(tmp_path, rig, quietly, assert_is_the_log):
    log = arrays(rig.log)
    np.savez(tmp_path / "a.npz", **log | {"u": log["u"][::20], "t_u": log["time"][::20]})
    assert_is_the_log(quietly(tmp_path / "a.npz"))
    drive = {"u": log.pop("u")[::20], "t": log["time"][::20]}
    savemat(tmp_path / "a.mat", {"sensors": log, "drive": drive})
    assert_is_the_log(quietly(tmp_path / "a.mat"))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("kind", ["table", "timetable", "dated", "in a struct", "beside arrays"])
def test_matlab_objects(tmp_path, rig, quietly, assert_is_the_log, version, kind):
    elapsed = pd.to_timedelta(10 * rig.log.index, "ms")
    timetable = rig.log.drop(columns="time").set_axis(elapsed.rename("Time"))
    variables = {
        "table": {"log": rig.log},
        "timetable": {"log": timetable},
        "dated": {"log": timetable.set_axis((pd.Timestamp("2024-03-01") + elapsed).rename("Date"))},
        "in a struct": {"rig": {"log": timetable}},
        "beside arrays": arrays(rig.log) | {"gains": pd.DataFrame({"k": [1.0, 2.0]})},
    }
    with warnings.catch_warnings(action="ignore"):  # about the format in which MATLAB will show the times
        matio.save_to_mat(tmp_path / "a.mat", variables[kind], version=version)
    assert_is_the_log(quietly(tmp_path))


def test_plain_arrays_beside_an_object_need_no_extra(tmp_path, rig, quietly, assert_is_the_log, monkeypatch):
    matio.save_to_mat(
        tmp_path / "a.mat", arrays(rig.log) | {"more": pd.DataFrame({"k": [1.0, 2.0]})}, version="v7"
    )
    monkeypatch.setitem(sys.modules, "matio", None)
    assert_is_the_log(quietly(tmp_path))
    with pytest.raises(KGFLError, match="'formats' extra"):
        quietly(tmp_path, inputs="k")


def test_a_sparse_matrix_is_passed_over(tmp_path, rig, quietly, assert_is_the_log):
    savemat(tmp_path / "a.mat", arrays(rig.log) | {"stiffness": sparse.eye(100_000, format="csc")})
    assert_is_the_log(quietly(tmp_path))


def test_tables_that_matlab_wrote(measured, quietly):
    path = measured / "formats/test_tables_v7.mat"
    data = quietly(path, states="timetable_multi_col.data2_1", inputs="timetable_multi_col.data2_2")
    assert len(data) == 3 and data.dt == 10
    assert len(quietly(path, states="table_var_names.X", inputs="table_var_names.Y", dt=1)) == 3


@pytest.mark.parametrize("form", ["h:mm:ss", "[h]:mm:ss"])
def test_a_workbook_whose_hours_pass_24(tmp_path, rig, quietly, form):
    book = openpyxl.Workbook()
    book.active.append(["time", "pos", "vel", "u"])
    for k, row in enumerate(rig.log[:200].itertuples()):
        book.active.append(
            [datetime.timedelta(minutes=20 * k) / datetime.timedelta(days=1), row.pos, row.vel, row.u]
        )
        book.active.cell(k + 2, 1).number_format = form
    book.save(tmp_path / "a.xlsx")
    data = quietly(tmp_path)
    assert (len(data), data.dt, data.t, data.notes) == (200, 1200, None, ())


def test_ulog(tmp_path, rig, quietly, assert_is_the_log):
    stamps = (50_000_000 + 10_000 * np.arange(len(rig.log))).astype(np.uint64)
    topics = {
        "attitude": {"timestamp": stamps, "pos": rig.log.pos.to_numpy(), "vel": rig.log.vel.to_numpy()},
        "motors": {"timestamp": stamps[::4], "u": rig.log.u.to_numpy()[::4]},
    }
    log = ULog(None)
    log._file_version = 1
    for number, (name, data) in enumerate(topics.items()):
        types = {field: "uint64_t" if field == "timestamp" else "double" for field in data}
        definition = name + ":" + "".join(f"{kind} {field};" for field, kind in types.items())
        log.message_formats[name] = ULog.MessageFormat(definition.encode(), None)
        fields = [SimpleNamespace(field_name=field, type_str=kind) for field, kind in types.items()]
        log.data_list.append(
            SimpleNamespace(name=name, msg_id=number, multi_id=0, field_data=fields, data=data)
        )
    log.write_ulog(str(tmp_path / "flight.ulg"))
    assert_is_the_log(quietly(tmp_path, inputs="motors.u"))


@pytest.mark.parametrize("storage", ["bag", "SQLITE3", "MCAP"])
def test_ros_bags(tmp_path, rig, quietly, assert_is_the_log, storage):
    """Joint states that reach the recorder late and in changing order, and a command without a header."""
    store = get_typestore(Stores.ROS1_NOETIC if storage == "bag" else Stores.LATEST)
    kinds = (
        "sensor_msgs/msg/JointState",
        "std_msgs/msg/Float64",
        "std_msgs/msg/Header",
        "builtin_interfaces/msg/Time",
    )
    joints, number, header, time = (store.types[kind] for kind in kinds)
    serialize = store.serialize_ros1 if storage == "bag" else store.serialize_cdr
    if storage == "bag":
        path, writer = tmp_path, rosbag1.Writer(tmp_path / "run.bag")
    else:
        path = tmp_path / "run"
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
    with writer:
        links = [
            writer.add_connection(topic, kind, typestore=store)
            for topic, kind in zip(["/arm/joint_states", "/arm/command"], kinds, strict=False)
        ]
        for k, row in enumerate(rig.log.itertuples()):
            now, order = START + k * 10**7, slice(None, None, (-1) ** k)
            counted = {"seq": k} if "seq" in {field.name for field in dataclasses.fields(header)} else {}
            state = joints(
                header(stamp=time(*divmod(now, 10**9)), frame_id="", **counted),
                ["elbow", "wrist"][order],
                *(np.array([value, 0.0][order]) for value in (row.pos, row.vel, 0.0)),
            )
            if k % 10 == 0:
                writer.write(links[1], now, serialize(number(row.u), kinds[1]))
            writer.write(links[0], now + 10**6 * (1 + k % 7), serialize(state, kinds[0]))
    assert_is_the_log(quietly(path, states=["elbow.position", "elbow.velocity"], inputs="/arm/command/data"))
    with pytest.raises(KGFLError, match=r"no column.*arm\.command\.data"):
        quietly(path, states="elbow.position", inputs="torque")


def test_mcap_with_json(tmp_path, rig, quietly, assert_is_the_log):
    with (tmp_path / "a.mcap").open("wb") as file:
        writer = McapWriter(file)
        writer.start()
        channels = {topic: writer.register_channel(topic, "json", 0) for topic in ("/state", "/drive")}
        for k, row in enumerate(rig.log.itertuples()):
            for topic, fields in ("/state", {"pos": row.pos, "vel": row.vel}), ("/drive", {"u": row.u}):
                writer.add_message(channels[topic], START + k * 10**7, json.dumps(fields).encode(), 0)
        writer.finish()
    assert_is_the_log(quietly(tmp_path))


def test_mcap_with_protobuf(tmp_path, rig, quietly, assert_is_the_log):
    with (tmp_path / "a.mcap").open("wb") as file, ProtobufWriter(file) as writer:
        for k, row in enumerate(rig.log.to_dict("records")):
            for name in "pos", "vel", "u":
                writer.write_message(name, DoubleValue(value=row[name]), log_time=START + k * 10**7)
    assert_is_the_log(quietly(tmp_path, states=["pos.value", "vel.value"], inputs="u.value"))
