"""Logs of topics: PX4's ULog, ROS bags and MCAP. A field is named as in `imu.angular_velocity.z`."""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kgfl_torch.errors import require
from kgfl_torch.io.arrays import Stored, table_of
from kgfl_torch.io.labels import MESSAGE_TIME
from kgfl_torch.io.records import Records, fields_of
from kgfl_torch.io.request import Request, Table

Message = tuple[str, int, Callable[[], Any]]  # its topic, when it was recorded in ns, and its decoder
SAME_CLOCK = 10**9  # a header's stamp within so many ns of the recorder's is on the recorder's clock


def load_ulog(path: Path, request: Request) -> Table:
    """The second instance of a topic is `topic_1`."""
    with path.open("rb") as file:
        log = require("pyulog", extra="robots").ULog(file)
    variables = {}
    for topic in log.data_list:
        name = f"{topic.name}_{topic.multi_id}" if topic.multi_id else topic.name
        for field, values in topic.data.items():
            stamps = field in ("timestamp", "timestamp_sample")
            variables[f"{name}.{field}"] = Stored.of(values.astype("timedelta64[us]") if stamps else values)
    table = table_of(variables, request)
    if log.file_corruption:
        table.notes.append("Parts of the file are damaged, and were skipped.")
    return table


def load_bag(path: Path, request: Request) -> Table:
    """A bag of ROS 1, or a .db3 or .mcap file of ROS 2. Old ones lack the standard types' definitions."""
    types = require("rosbags.typesys", extra="robots")
    standard = types.get_typestore(types.Stores.LATEST)
    with require("rosbags.highlevel", extra="robots").AnyReader([path], default_typestore=standard) as bag:
        messages = (
            (link.topic, time, partial(bag.deserialize, data, link.msgtype))
            for link, time, data in bag.messages()
            if link.msgtype in bag.typestore.fielddefs
        )
        return _table_of_messages(messages, request)


def load_mcap(path: Path, request: Request) -> Table:
    """Messages of ROS 2, JSON or Protobuf."""
    with path.open("rb") as file:
        reader = require("mcap.reader", extra="robots").make_reader(file)
        if reader.get_header().profile == "ros2":
            return load_bag(path, request)
        return _table_of_messages(_mcap_messages(reader), request)


def _mcap_messages(reader: Any) -> Iterator[Message]:
    protobuf = require("mcap_protobuf.decoder", extra="robots").DecoderFactory()

    def from_protobuf(schema: Any, data: bytes) -> Any:
        return _protobuf_fields(protobuf.decoder_for("protobuf", schema)(data))

    for schema, channel, message in reader.iter_messages():
        decoders: dict[str, Callable[[bytes], Any]] = {
            "json": json.loads,
            "protobuf": partial(from_protobuf, schema),
        }
        if channel.message_encoding in decoders:
            yield channel.topic, message.log_time, partial(decoders[channel.message_encoding], message.data)


def _protobuf_fields(value: Any) -> Any:
    """Every field, though Protobuf's own listing leaves out the zeros."""
    if not hasattr(value, "DESCRIPTOR"):
        return value if np.isscalar(value) else [_protobuf_fields(item) for item in value]
    present = (
        field for field in value.DESCRIPTOR.fields if not field.has_presence or value.HasField(field.name)
    )
    return {field.name: _protobuf_fields(getattr(value, field.name)) for field in present}


def _table_of_messages(messages: Iterable[Message], request: Request) -> Table:
    """Of a topic that nobody asked for, only the first message is decoded, to list its fields."""
    topics: dict[str, Records] = {}
    stamps: dict[str, list[tuple[int, int]]] = {}
    for topic, recorded, decode in messages:
        topic = topic.strip("/").replace("/", ".")
        if topic in topics and topic not in stamps:
            continue
        fields = _by_joint(dict(fields_of(decode(), topic)), topic)
        if topic not in topics:
            topics[topic] = Records(request)
            named = any(name.strip("/").replace("/", ".").startswith(topic + ".") for name in request.signals)
            if named or any(map(request.asks_for, fields)):
                stamps[topic] = []
        topics[topic].add(fields)
        seconds, nanoseconds = (
            int(fields.get(f"{topic}.header.stamp.{part}", 0)) for part in ("sec", "nanosec")
        )
        stamps.get(topic, []).append((recorded, seconds * 10**9 + nanoseconds))
    variables = {
        label: stored for records in topics.values() for label, stored in records.variables().items()
    }
    for topic, clock in _clocks(stamps).items():
        variables[f"{topic}.{MESSAGE_TIME}"] = Stored.of(clock.astype("datetime64[ns]"))
    return table_of(variables, request)


def _by_joint(fields: dict[str, Any], topic: str) -> dict[str, Any]:
    """Also `joint_states.elbow.position`, where a list of names goes with lists of values."""
    named = dict(fields)
    for label, value in fields.items() if f"{topic}.name[0]" in fields else ():
        quantity, bracket, index = label.removeprefix(topic + ".").partition("[")
        if bracket and quantity != "name" and (joint := fields.get(f"{topic}.name[{index}")):
            named[f"{topic}.{joint}.{quantity}"] = value
    return named


def _clocks(stamps: dict[str, list[tuple[int, int]]]) -> dict[str, np.ndarray]:
    """The stamps in the headers, where that leaves all topics on one clock. Otherwise the recorder's."""
    pairs = {topic: np.array(rows).T for topic, rows in stamps.items()}
    stamped = {
        topic: np.mean(np.diff(header, prepend=-1) != 0) > 0.9 and header.any()
        for topic, (_, header) in pairs.items()
    }
    lags = {topic: np.median(recorded - header) for topic, (recorded, header) in pairs.items()}
    alike = all(stamped.values()) and len(lags) > 0 and np.ptp(list(lags.values())) < SAME_CLOCK
    return {
        topic: header if stamped[topic] and (alike or abs(lags[topic]) < SAME_CLOCK) else recorded
        for topic, (recorded, header) in pairs.items()
    }
