"""The records of an event file: a length and a message, each followed by its masked CRC-32C."""

import io
from collections.abc import Iterable

import numpy as np
from tensorboard.compat.tensorflow_stub.pywrap_tensorflow import CRC_TABLE, crc32c
from tensorboard.summary.writer.record_writer import RecordWriter

_TABLE = np.array(CRC_TABLE, np.uint32)
_HEAD = 12  # bytes before the message


def framed(messages: Iterable[bytes]) -> bytes:
    buffer = io.BytesIO()
    writer = RecordWriter(buffer)
    for message in messages:
        writer.write(message)
    return buffer.getvalue()


def framed_copies(message: bytes, places: np.ndarray, values: np.ndarray) -> bytes:
    """Copies of `message` that have the bytes `values` `(copies, n)` at its `places` `(n,)`.

    TensorBoard's own CRC takes a step of Python for each byte. But a CRC is affine in the bits, so
    each place adds a term, which depends only on its byte and on its distance from the end.
    """
    terms = [_TABLE]
    while len(terms) < len(message) - places.min():
        terms.append(_TABLE[terms[-1] & 0xFF] ^ (terms[-1] >> 8))
    crc = np.full(len(values), crc32c(message), np.uint32)
    for place, column in zip(places, np.ascontiguousarray(values.T), strict=True):
        crc ^= terms[len(message) - 1 - place].take(column ^ message[place])
    masked = ((crc >> 15) | (crc << 17)) + np.uint32(0xA282EAD8)
    records = np.tile(np.frombuffer(framed([message]), np.uint8), (len(values), 1))
    records[:, _HEAD + places] = values
    records[:, -4:] = masked.astype("<u4")[:, None].view(np.uint8)
    return records.tobytes()
