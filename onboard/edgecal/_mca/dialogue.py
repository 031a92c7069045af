"""Listening to a line through a decoder."""

import time
from collections.abc import Iterator
from typing import TypeVar

from edgecal._mca.codecs import Damage, Decoder
from edgecal._mca.interface import Fault, Line

_Frame = TypeVar("_Frame")

NO_REPLY = Fault("no_reply", "the device does not answer")


def damaged(damage: Damage) -> Fault:
    return Fault("damaged_frame", damage.cause)


def chunks(line: Line, most_bytes: int) -> Iterator[bytes]:
    """What arrives until the line is quiet, or has babbled for longer than any reply takes."""
    deadline = time.monotonic() + 2 * line.timeout_s + 10 * most_bytes / line.baud_rate
    while time.monotonic() < deadline and (data := line.read(line.timeout_s)):
        yield data


def exchange(line: Line, request: bytes, decoder: Decoder[_Frame], most_bytes: int) -> list[_Frame | Damage]:
    """Send a request, and listen until there is a sound frame or no hope of one."""
    line.write(request)
    found: list[_Frame | Damage] = []
    for data in chunks(line, most_bytes):
        found += decoder.feed(data)
        if not all(isinstance(item, Damage) for item in found):
            return found
    return found + decoder.flush()
