"""TensorBoard's event files, written directly: a `SummaryWriter` costs a thread for each run."""

import contextlib
import itertools
import os
import textwrap
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.compat.proto.types_pb2 import DT_STRING
from tensorboard.plugins.hparams import metadata, plugin_data_pb2

from torchpt.output import tfrecord
from torchpt.output.log_folder import PATTERN
from torchpt.output.storage import explaining

_BINS = 24
_MANY = 64  # points, from which it pays to write them as arrays
_ROWS = 1 << 14  # that are written at once


class EventFile:
    """A new file in one run's folder. It takes the place of that run's points from `step` on."""

    def __init__(self, folder: Path, step: int) -> None:
        self.path = folder / PATTERN.replace("*", str(time.time_ns()))
        with explaining(self.path):
            folder.mkdir(parents=True, exist_ok=True)
        restart = Event(step=step, session_log=SessionLog(status=SessionLog.START))
        self.write([Event(file_version="brain.Event:2"), restart])

    def write(self, events: Iterable[Event]) -> None:
        now, messages = time.time(), []
        for event in events:
            event.wall_time = now
            messages.append(event.SerializeToString())
        self._append(tfrecord.framed(messages))

    def write_curves(self, steps: Sequence[int], tags: Sequence[str], table: np.ndarray) -> None:
        """The `scalars` of each row of `table`, `(steps, tags)`."""
        if len(steps) < _MANY:
            return self.write(map(scalars, steps, itertools.repeat(tags), table.tolist()))
        present = ~np.isnan(table)
        changes = np.flatnonzero((present[1:] != present[:-1]).any(1)) + 1
        bounds = sorted({*range(0, len(steps), _ROWS), *changes.tolist(), len(steps)})
        for first, stop in itertools.pairwise(bounds):
            kept = present[first]
            names = list(itertools.compress(tags, kept))
            self._append(_curves(np.array(steps[first:stop]), names, table[first:stop, kept]))

    def _append(self, data: bytes) -> None:
        """Add all of `data`, or else none of it."""
        with explaining(self.path):
            size = self.path.stat().st_size if self.path.exists() else 0
            try:
                with self.path.open("ab") as file:
                    file.write(data)
            except OSError:
                with contextlib.suppress(OSError):
                    os.truncate(self.path, size) if size else self.path.unlink()
                raise


def _curves(steps: np.ndarray, tags: list[str], table: np.ndarray) -> bytes:
    """The records of events that differ only in their numbers, as copies of one.

    In protobuf's wire format each value is the last four bytes of its entry, and the step may be
    padded to ten bytes. The fields of a message may come in any order.
    """
    event = scalars(0, tags, [0.0] * len(tags))
    event.wall_time = time.time()
    message = event.SerializeToString() + Event(step=-1).SerializeToString()
    sizes = [Summary(value=[entry]).ByteSize() for entry in event.summary.value]
    ends = len(message) - 11 - sum(sizes) + np.cumsum(sizes, dtype=int)
    places = np.append(ends[:, None] + np.arange(-4, 0), len(message) + np.arange(-10, 0))
    with np.errstate(over="ignore"):
        values = table.astype("<f4", order="C").view(np.uint8)
    shifted = steps.astype(np.uint64)[:, None] >> np.arange(0, 70, 7, dtype=np.uint64)
    digits = (shifted & 0x7F).astype(np.uint8)
    digits[:, :-1] |= 0x80
    return tfrecord.framed_copies(message, places, np.hstack([values, digits]))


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
