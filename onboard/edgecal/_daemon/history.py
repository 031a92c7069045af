"""Stored calibrations: which one is active, and the JSON file that tells other programs."""

import json
import logging
import sqlite3
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from edgecal._daemon import DEFAULT_CRYSTAL
from edgecal._daemon.change import Sensitivity, Shift, Watch, judge
from edgecal._daemon.database import Database, Row, Statement, insertion, select
from edgecal._errors import InputError
from edgecal._files import write_atomically
from edgecal._spectrum import Spectrum

_log = logging.getLogger(__name__)


@dataclass
class Standing:
    """What can change about a crystal's results. The results themselves never do.

    Attributes:
        basis: The bundle and source of the watched results. Shifts on another basis are not comparable.
    """

    active: int | None = None
    held: bool = False
    rolled_back: list[int] = field(default_factory=list)
    basis: list[str] = field(default_factory=list)
    recent: list[Shift] = field(default_factory=list)
    suspects: list[Shift] = field(default_factory=list)

    def statement(self, crystal: str) -> Statement:
        return insertion("crystals", crystal, json.dumps(vars(self)))


def active_path(folder: Path, crystal: str) -> Path:
    return folder / ("active.json" if crystal == DEFAULT_CRYSTAL else f"active-{crystal}.json")


class History:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.database = Database(folder)

    def crystals(self) -> list[str]:
        query = "SELECT crystal FROM calibrations GROUP BY crystal ORDER BY min(id)"
        return self.database.read(lambda connection: [name for (name,) in connection.execute(query)])

    def entries(self) -> list[dict[str, Any]]:
        def query(connection: sqlite3.Connection) -> list[dict[str, Any]]:
            rows = select(connection, "calibrations", "ORDER BY id")
            return [_entry(row, _standing(connection, row[1])) for row in rows]

        return self.database.read(query)

    def overview(self, crystal: str) -> dict[str, Any]:
        def query(connection: sqlite3.Connection) -> dict[str, Any]:
            standing, outcomes = _standing(connection, crystal), _outcomes(connection, crystal)
            return {
                "calibrations": len(outcomes),
                "held": standing.held,
                "active": _find(connection, standing.active, standing),
                "latest": _find(connection, max(outcomes, default=None), standing),
            }

        return self.database.read(query)

    def spectra(self, number: int) -> tuple[Spectrum, Spectrum | None]:
        """The spectrum and background that a result was fitted to."""
        rows = self.database.read(lambda db: list(select(db, "calibrations", "WHERE id = ?", number)))
        spectrum, background = (
            (_unpack(blob, f"calibration {number}") for blob in rows[0][5:]) if rows else (None, None)
        )
        if spectrum is None:
            raise InputError(
                f"{self._folder}: holds no spectrum for calibration {number}; see edgecal history"
            )
        return spectrum, background

    def has_cycle(self, token: str) -> bool:
        query = "SELECT id FROM calibrations WHERE cycle = ?"
        return (
            self.database.read(lambda connection: connection.execute(query, (token,)).fetchone()) is not None
        )

    def add(
        self,
        crystal: str,
        token: str,
        entry: Mapping[str, Any],
        spectra: tuple[Spectrum, Spectrum | None],
        sensitivity: Sensitivity,
        most: int,
    ) -> dict[str, Any]:
        """Store a result and, if it has earned that, activate it, in one step. A repeat does nothing."""
        with self.database.writing():
            if not self.has_cycle(token):
                self.database.apply(
                    self.database.read(
                        lambda db: _adding(db, crystal, token, entry, spectra, sensitivity, most)
                    )
                )
            self._publish(crystal)
            return self.database.read(
                lambda db: _entry(
                    next(select(db, "calibrations", "WHERE cycle = ?", token)), _standing(db, crystal)
                )
            )

    def roll_back(self, crystal: str, to: int | None, hold: bool) -> None:
        """Activate result `to`, or else the one that was active before the present one."""

        def plan(connection: sqlite3.Connection) -> list[Statement]:
            standing, outcomes = _standing(connection, crystal), _outcomes(connection, crystal)
            earlier = [number for number in _fallbacks(outcomes, standing) if number < (standing.active or 0)]
            target = max(earlier, default=None) if to is None else to
            entry = _find(connection, target, standing) if target in outcomes else None
            if to is None and entry is None:
                raise InputError(f"{self._folder}: there is no earlier good calibration to roll back to")
            if entry is None:
                raise InputError(
                    f"{self._folder}: crystal {crystal} has no calibration {to}; see edgecal history"
                )
            if entry["state"] == "rejected":
                raise InputError(f"calibration {to} failed the quality gate, so it cannot be made active")
            undone = [n for n in outcomes if n != target and n in (*standing.rolled_back, standing.active)]
            standing.active, standing.held = target, hold or standing.held
            standing.rolled_back = undone
            standing.basis, standing.recent, standing.suspects = _basis(entry), [_shift(entry)], []
            return [standing.statement(crystal)]

        with self.database.writing():
            self.database.apply(self.database.read(plan))
            self._publish(crystal)

    def release(self, crystal: str) -> None:
        with self.database.writing():
            standing = self.database.read(lambda connection: _standing(connection, crystal))
            standing.held = False
            self.database.apply([standing.statement(crystal)])

    def reconcile(self, crystal: str) -> None:
        """Repair the database and the active file, each from the other where need be."""
        with self.database.writing():
            if self.overview(crystal)["active"] is None:
                self._adopt_active_file(crystal)
            self._publish(crystal)

    def _publish(self, crystal: str) -> None:
        if (entry := self.overview(crystal)["active"]) is None:
            return
        document = entry.pop("fit") | {"entry": entry}
        data = json.dumps(document, indent=2).encode() + b"\n"
        path = active_path(self._folder, crystal)
        with suppress(OSError):
            if path.read_bytes() == data:
                return
        write_atomically(path, data)

    def _adopt_active_file(self, crystal: str) -> None:
        path = active_path(self._folder, crystal)
        try:
            document = json.loads(path.read_bytes())
            entry = document.pop("entry") | {"fit": document}
            standing = Standing(basis=_basis(entry), recent=[_shift(entry)])
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return
        standing.active = self.database.read(_next_id)
        text = json.dumps(
            {key: value for key, value in entry.items() if key not in ("id", "crystal", "state")}
        )
        row = (standing.active, crystal, f"adopted-{standing.active}", "activated", text, None, None)
        self.database.apply([insertion("calibrations", *row), standing.statement(crystal)])
        _log.warning("%s: restored the active calibration from %s", crystal, path)


def _adding(
    connection: sqlite3.Connection,
    crystal: str,
    token: str,
    entry: Mapping[str, Any],
    spectra: tuple[Spectrum, Spectrum | None],
    sensitivity: Sensitivity,
    most: int,
) -> list[Statement]:
    standing, number = _standing(connection, crystal), _next_id(connection)
    outcome, changes = "rejected", dict.fromkeys(("change", "change_kev"))
    if entry["fit"]["status"] == "accepted":
        watch = Watch(tuple(standing.recent), tuple(standing.suspects))
        comparable = standing.basis == _basis(entry)
        verdict = judge(
            watch if comparable else Watch(),
            _shift(entry),
            sensitivity,
        )
        standing.basis = _basis(entry)
        standing.recent, standing.suspects = list(verdict.watch.recent), list(verdict.watch.suspects)
        changes = {"change": verdict.change, "change_kev": verdict.change_kev}
        outcome = "unconfirmed" if verdict.change == "suspected" else "held" if standing.held else "activated"
    if outcome == "activated":
        standing.active = number
    text = json.dumps(changes | dict(entry), allow_nan=False)
    outcomes = _outcomes(connection, crystal) | {number: outcome}
    spared = {standing.active, *_fallbacks(outcomes, standing)[-3:]}
    return [
        insertion("calibrations", number, crystal, token, outcome, text, *map(_pack, spectra)),
        standing.statement(crystal),
        *(("DELETE FROM calibrations WHERE id = ?", (old,)) for old in thin(list(outcomes), most, spared)),
    ]


def thin(numbers: list[int], most: int, spared: set[int | None]) -> list[int]:
    """Which results to delete. The newer half stays whole; the older is thinned where it is densest,
    so that the history still reaches back to the first day."""
    kept, deleted = list(numbers), []
    while len(kept) > most:
        older = (i for i in range(1, len(kept) - most // 2) if kept[i] not in spared)
        deleted.append(kept.pop(min(older, key=lambda i: kept[i + 1] - kept[i - 1])))
    return deleted


def _standing(connection: sqlite3.Connection, crystal: str) -> Standing:
    for _, text in select(connection, "crystals", "WHERE name = ?", crystal):
        data = json.loads(text)
        return Standing(
            **data | {key: [Shift(*pair) for pair in data[key]] for key in ("recent", "suspects")}
        )
    return Standing()


def _outcomes(connection: sqlite3.Connection, crystal: str) -> dict[int, str]:
    return dict(
        connection.execute("SELECT id, outcome FROM calibrations WHERE crystal = ? ORDER BY id", (crystal,))
    )


def _fallbacks(outcomes: Mapping[int, str], standing: Standing) -> list[int]:
    return [n for n, outcome in outcomes.items() if outcome == "activated" and n not in standing.rolled_back]


def _next_id(connection: sqlite3.Connection) -> int:
    return int(connection.execute("SELECT ifnull(max(id), 0) + 1 FROM calibrations").fetchone()[0])


def _find(connection: sqlite3.Connection, number: int | None, standing: Standing) -> dict[str, Any] | None:
    return next(
        (_entry(row, standing) for row in select(connection, "calibrations", "WHERE id = ?", number)), None
    )


def _entry(row: Row, standing: Standing) -> dict[str, Any]:
    number, crystal, _, state, text = row[:5]
    if number == standing.active:
        state = "active"
    elif number in standing.rolled_back:
        state = "rolled_back"
    elif state == "activated":
        state = "superseded"
    return {"id": number, "crystal": crystal, "state": state, **json.loads(text)}


def _basis(entry: Mapping[str, Any]) -> list[str]:
    return [entry["model"]["sha256"], entry["source"]]


def _shift(entry: Mapping[str, Any]) -> Shift:
    edge = entry["fit"]["edges"][0]
    return Shift(edge["shift_kev"]["mean"], edge["counting_sd_kev"])


def _pack(spectrum: Spectrum | None) -> bytes | None:
    if spectrum is None:
        return None
    counts = [int(count) if count.is_integer() else count for count in spectrum.counts.tolist()]
    data = {"counts": counts, "live_time_s": spectrum.live_time_s, "real_time_s": spectrum.real_time_s}
    return zlib.compress(json.dumps(data, separators=(",", ":")).encode())


def _unpack(blob: bytes | None, name: str) -> Spectrum | None:
    return None if blob is None else Spectrum(**json.loads(zlib.decompress(blob)), name=name)
