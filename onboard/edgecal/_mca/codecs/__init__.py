"""Bytes to values and back. Nothing here touches a port or a clock."""

from dataclasses import dataclass
from typing import Protocol, TypeVar

_Frame = TypeVar("_Frame")


@dataclass(frozen=True)
class Damage:
    """Bytes that began a frame but did not make a sound one."""

    cause: str


class Decoder(Protocol[_Frame]):
    """Finds frames in a stream, however it is cut up. It never raises, and holds at most one frame."""

    def feed(self, data: bytes) -> list[_Frame | Damage]: ...

    def flush(self) -> list[_Frame | Damage]:
        """The line has gone quiet, so no frame is still on its way."""

    @property
    def buffered(self) -> int: ...
