"""Driver for Medusa mDOS. It only listens; the time stamps show what was missed."""

from collections.abc import Iterator, Mapping
from typing import Any

from edgecal._mca.codecs import Damage
from edgecal._mca.codecs import medusa as codec
from edgecal._mca.dialogue import damaged
from edgecal._mca.interface import Driver, Fault, Line, Loss, Slice

# A longer gap is more likely the unit setting its clock, as at its first satellite fix.
_LONGEST_GAP_S = 30 * 86_400
_REMEMBERED = 16


class Medusa(Driver):
    streams = True
    resumes = True

    def __init__(self) -> None:
        self._decoder = codec.Decoder()
        self._recent: list[list[int]] = []
        self._last_real_time_s = 0.0

    def cursor(self) -> dict[str, Any]:
        return {"recent": list(self._recent), "real_time_s": self._last_real_time_s}

    def resume(self, cursor: Mapping[str, Any]) -> None:
        self._recent, self._last_real_time_s = list(cursor["recent"]), cursor["real_time_s"]

    def start(self, line: Line) -> None:
        self._decoder.flush()

    def poll(self, line: Line) -> Iterator[Slice | Loss | Fault]:
        for sentence in self._decoder.feed(line.read(line.timeout_s / 4)):
            if isinstance(sentence, Damage):
                yield damaged(sentence)
                continue
            identity = [sentence.unix_time_ms, int(sentence.counts.sum())]
            if identity in self._recent:
                yield Fault("repeated", "the device sent a measurement again")
                continue
            if self._recent:
                yield from self._gap(sentence)
            else:
                yield Loss("before_start")
            self._recent = [*self._recent[1 - _REMEMBERED :], identity]
            self._last_real_time_s = sentence.real_time_s
            yield Slice(sentence.counts, sentence.live_time_s, sentence.real_time_s)

    def _gap(self, sentence: codec.Measurement) -> Iterator[Loss]:
        step_s = (sentence.unix_time_ms - self._recent[-1][0]) / 1000
        # The stamp may mark either end of a measurement.
        shorter_s, longer_s = sorted((sentence.real_time_s, self._last_real_time_s))
        if not 0 <= step_s <= _LONGEST_GAP_S:
            yield Loss("device_clock")
        elif step_s > longer_s + shorter_s / 2:
            yield Loss("missed", real_time_s=step_s - sentence.real_time_s)
