"""TensorBoard's event files, written directly: a `SummaryWriter` costs a thread for each run."""

import io
import textwrap
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.types_pb2 import DT_STRING
from tensorboard.plugins.hparams import metadata, plugin_data_pb2
from tensorboard.summary.writer.record_writer import RecordWriter

from torchpt.output.log_folder import PATTERN
from torchpt.output.storage import explaining

_BINS = 24


class EventFile:
    """A new file in one run's folder. It takes the place of that run's points from `step` on."""

    def __init__(self, folder: Path, step: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / PATTERN.replace("*", str(time.time_ns()))
        restart = Event(step=step, session_log=SessionLog(status=SessionLog.START))
        self.write([Event(file_version="brain.Event:2"), restart])

    def write(self, events: Iterable[Event]) -> None:
        buffer, now = io.BytesIO(), time.time()
        records = RecordWriter(buffer)
        for event in events:
            event.wall_time = now
            records.write(event.SerializeToString())
        with explaining(self.path), self.path.open("ab") as file:
            file.write(buffer.getvalue())


def scalars(step: int, tags: Iterable[str], values: Iterable[float]) -> Event:
    """One point of each curve. NaN, which marks a failed member, is left out."""
    event = Event(step=step)
    add = event.summary.value.add
    for tag, value in zip(tags, values, strict=True):
        if value == value:
            add(tag=tag, simple_value=value)
    return event


def histogram(step: int, tag: str, values: np.ndarray) -> Event:
    """The distribution of finite `values`."""
    low, high = values.min(), values.max()
    bins = _BINS if high - low > 1e-12 * max(abs(low), abs(high), 1e-280) else 1
    slots = ((values - low) * (bins / ((high - low) or 1))).astype(np.int64).clip(max=bins - 1)
    event = Event(step=step)
    proto = event.summary.value.add(tag=tag).histo
    proto.min, proto.max, proto.num = low, high, len(values)
    proto.sum, proto.sum_squares = values.sum(), np.square(values).sum()
    proto.bucket_limit.extend(np.linspace(low, high, bins + 1)[1:].tolist())
    proto.bucket.extend(np.bincount(slots, minlength=bins).tolist())
    return event


def text(step: int, tag: str, words: str) -> Event:
    """Plain text, which TensorBoard would otherwise read as Markdown."""
    event = Event(step=step)
    entry = event.summary.value.add(tag=tag)
    entry.metadata.plugin_data.plugin_name = "text"
    entry.tensor.dtype = DT_STRING
    entry.tensor.string_val.append(textwrap.indent(textwrap.fill(words, 90), "    ").encode())
    return event


def image(step: int, tag: str, png: bytes, width: int, height: int) -> Event:
    event = Event(step=step)
    proto = event.summary.value.add(tag=tag).image
    proto.encoded_image_string, proto.width, proto.height = png, width, height
    return event


def hparams(name: str, values: Mapping[str, float | str]) -> Event:
    """A row of the HParams table. Its metrics are the last points of the run's curves."""
    session = plugin_data_pb2.SessionStartInfo(group_name=name, start_time_secs=time.time())
    for key, value in values.items():
        field = "string_value" if isinstance(value, str) else "number_value"
        setattr(session.hparams[key], field, value)
    content = plugin_data_pb2.HParamsPluginData(session_start_info=session)
    event = Event()
    entry = event.summary.value.add(tag=metadata.SESSION_START_INFO_TAG)
    entry.metadata.CopyFrom(metadata.create_summary_metadata(content))
    entry.tensor.CopyFrom(metadata.NULL_TENSOR)
    return event
