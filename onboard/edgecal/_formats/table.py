"""CSV and text columns: tell channels, energies and counts apart, and counts from rates."""

import re

import numpy as np

from edgecal._arrays import Floats, Ints
from edgecal._errors import InputError
from edgecal._formats import numerals, tka
from edgecal._formats.contents import (
    Contents,
    Entry,
    Options,
    Values,
    check_spectra,
    from_channel,
    is_usual_length,
)
from edgecal._formats.grid import NOT_A_SPECTRUM, Grid, parse
from edgecal._formats.remarks import Remarks

FORMAT = "table"
_FEWEST_ROWS = 16

_CHANNEL = re.compile(
    r"(adc |mca )?(ch|chn|chan|channels?|bin|kanal|canal|канал)( (no|nr|num|number|index))?"
)
_ENERGY = re.compile(r"^(e|[km]?ev)$|^(e|bin|low|high|lower|upper) .*\b[km]?ev\b|^energ|^энерг")
_OTHER = re.compile(r"\b(err|unc|sigma|std|sd\b|width|(live|real)? ?time\b)")
_COUNTS = re.compile(r"\b(counts?|cnts?|cts)\b")
_RATE = re.compile(r"rate|\bcps\b|\bhz\b|(/|\bper[ _])\s?\(?s(ec(ond)?)?\b|\bs\^?[{(]?-1|s⁻¹")
_NOT_PER_SECOND = re.compile(r"\bcp[mh]\b|(/|\bper[ _])\s?(min(ute)?|h|hr|hour)\b|\bkcps\b")
_BACKGROUND = re.compile(r"^(background|bg|bkg|bkgd|фон)( counts?| cps| rate)?$")


def read(text: str, options: Options, *, named_tka: bool) -> Contents:
    grid = parse(text)
    if _split_at_decimal_commas(grid):
        grid = parse(text, ";")
    if len(grid.columns) == 1 and options.column is None:
        (cells,) = grid.columns.values()
        headed = any(_COUNTS.fullmatch(_words(h)) or _RATE.search(h.lower()) for h in grid.headings.values())
        if not headed and (named_tka or tka.starts_with_times(cells)):
            return tka.read(grid, options, named=named_tka)

    remarks = Remarks(grid)
    columns = {i: numerals.column(cells) for i, cells in grid.columns.items()}
    for i, values in columns.items():
        if not (np.abs(values) < 1e100).all():
            raise InputError(f"column {i + 1} holds a number that is far too large")
    names = {i: _words(grid.headings.get(i, "")) for i in columns}
    axes = [i for i in columns if _is_axis(names[i], columns[i], leads=i < max(columns))]
    if options.column is not None:
        wanted = [_find(options.column, grid)]
    else:
        wanted = [i for i in columns if i not in axes and not _OTHER.search(names[i])]
    if not wanted:
        raise InputError(f"no column looks like counts; name one with {options.spell('column', 'N')}")
    first, order = _channel_order(grid, {i: columns[i] for i in axes if i not in wanted}, names)
    check_spectra(len(wanted), len(wanted) * (first + order.size))
    live, real = remarks.time_s("live"), remarks.time_s("real")
    entries = []
    for i in wanted:
        values = from_channel(first, columns[i][order])
        unit = options.values or _unit(grid, i, columns, remarks)
        label = grid.headings.get(i) or f"column {i + 1}"
        if len(wanted) > 1 and _BACKGROUND.search(names[i]):
            entries.append(Entry(values, unit=unit, role="background", label=label))
        else:
            entries.append(Entry(values, live, real, unit, label=label, detector=f"column {i + 1}"))
    doubts = _check_whole(grid, entries[0].values.size, remarks.channels(), options)
    return Contents(FORMAT, entries, remarks.notes + doubts)


def _words(heading: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", heading.lower()))


def _split_at_decimal_commas(grid: Grid) -> bool:
    """Whether rows such as 0,25 are one number each: two columns would start with an axis, or be headed."""
    if grid.delimiter != "," or list(grid.columns) != [0, 1] or grid.headings:
        return False
    digits = all(cell.isdigit() for cell in grid.columns[0])
    return digits and not _is_axis("", numerals.column(grid.columns[0]), leads=True)


def _is_axis(name: str, values: Floats, *, leads: bool) -> bool:
    if _COUNTS.search(name):
        return False
    if _CHANNEL.fullmatch(name) or _ENERGY.search(name):
        return True
    with np.errstate(invalid="ignore"):
        steps = np.diff(values)
    steady = steps.size > 0 and max(np.mean(steps > 0), np.mean(steps < 0)) > (0.9 if leads else 0.9999)
    return bool(steady and (leads or (values < 0).any())) or (leads and _is_numbering(np.sort(values)))


def _is_numbering(values: Floats) -> bool:
    return values.size > 1 and values[0].is_integer() and bool(np.mean(np.diff(values) == 1) > 0.9)


def _find(column: int | str, grid: Grid) -> int:
    wanted = str(column).strip().lower()
    by_position = [i for i in grid.columns if wanted == str(i + 1)]
    found = by_position or [i for i, name in grid.headings.items() if _words(name) == _words(wanted)]
    if len(found) != 1:
        known = ", ".join(f"{i + 1} {grid.headings.get(i, '')[:30]}".strip() for i in list(grid.columns)[:12])
        raise InputError(f"has no single column of numbers called {column!r}; its columns are {known}")
    return found[0]


def _channel_order(grid: Grid, axes: dict[int, Floats], names: dict[int, str]) -> tuple[int, Ints]:
    """The first channel's number, and the rows in order of channel."""
    named = [i for i in axes if _CHANNEL.fullmatch(names[i])]
    numbered = named or [i for i in axes if not _ENERGY.search(names[i]) and _is_numbering(np.sort(axes[i]))]
    if not axes:
        return 0, np.arange(len(grid.lines))
    axis = axes[(numbered or list(axes))[0]]
    order = np.argsort(axis, kind="stable")
    if not numbered:
        ordered = np.count_nonzero(np.diff(axis) < 0) in (0, axis.size - 1)
        if not ordered and np.unique(axis).size < axis.size:
            raise InputError("its energies repeat and are out of order; give one row for each channel")
        return 0, order
    steps = np.diff(axis[order])
    step = float(np.median(steps)) if steps.size else 1.0
    if (wrong := np.flatnonzero((steps == 0) | ~np.isclose(steps, step))).size:
        before, after = order[wrong[0]], order[wrong[0] + 1]
        raise InputError(
            f"line {grid.lines[after]}: channel {axis[after]:g} follows channel {axis[before]:g}; "
            "every channel must have one row"
        )
    if axis[order[0]] < 0:
        raise InputError(f"line {grid.lines[order[0]]}: channel {axis[order[0]]:g} is below 0")
    return int(min(axis[order[0]] / step, 1e9)), order


def _unit(grid: Grid, index: int, columns: dict[int, Floats], remarks: Remarks) -> Values | None:
    heading = grid.headings.get(index, "").lower()
    if _NOT_PER_SECOND.search(heading):
        return None
    if _RATE.search(heading.replace("_", " ")) or remarks.say_rates():
        return "rates"
    if remarks.say_counts() or np.array_equal(columns[index], columns[index].round()):
        return "counts"
    # The paper's files: channel, the sum and four crystals, all as rates.
    return "rates" if (len(columns), len(grid.lines), grid.delimiter) == (6, 1024, ";") else None


def _check_whole(grid: Grid, channels: int, stated: int | None, options: Options) -> list[str]:
    """Refuse a table that was cut short, or give a note where it only may have been."""
    if options.channels is not None:
        return []
    if stated is not None:
        if channels < stated:
            raise InputError(
                f"is cut short: it holds {channels:,} channels, but its header says {stated:,}; "
                f"{options.if_whole(channels)}"
            )
        return []
    if len(grid.lines) < _FEWEST_ROWS:
        raise InputError(f"is cut short, or {NOT_A_SPECTRUM}: it has {len(grid.lines)} rows of numbers")
    if is_usual_length(channels) or is_usual_length(len(grid.lines)):
        return []
    if grid.ending == "mid-line":
        raise InputError(
            f"seems cut short: it stops within a line, after an unusual {channels:,} channels; "
            f"{options.if_whole(channels)}"
        )
    return [f"has an unusual {channels:,} channels; check that it is not cut short"]
