"""Where the counts went."""

from dataclasses import dataclass, field

from edgecal._mca.interface import Fault, Loss


@dataclass
class Ledger:
    """Totals for the life of a state folder.

    Attributes:
        received_counts: In all slices that the driver delivered.
        fitted_counts: In the spectra of all stored results.
        dropped: Received but not used, by reason.
        lost: Never received, by reason. `inexact` counts the events that may have lost more than `counts`.
        faults: How often each kind of trouble came up.
    """

    received_counts: int = 0
    fitted_counts: int = 0
    dropped: dict[str, dict[str, float]] = field(default_factory=dict)
    lost: dict[str, dict[str, float]] = field(default_factory=dict)
    faults: dict[str, int] = field(default_factory=dict)

    def drop(self, reason: str, slices: int, counts: int, real_time_s: float) -> None:
        _add(self.dropped.setdefault(reason, {}), slices=slices, counts=counts, real_time_s=real_time_s)

    def note(self, event: Loss | Fault) -> None:
        if isinstance(event, Fault):
            self.faults[event.code] = self.faults.get(event.code, 0) + 1
            return
        _add(
            self.lost.setdefault(event.reason, {}),
            events=1,
            inexact=int(not event.exact),
            counts=int(event.counts),
            real_time_s=float(event.real_time_s),
        )


def describe(loss: Loss) -> str:
    amounts = [f"{loss.counts:,} counts"] if loss.counts else []
    amounts += [f"{loss.real_time_s:.1f} s"] if loss.real_time_s else []
    size = (
        ("" if loss.exact else "at least ") + " in ".join(amounts)
        if amounts
        else "an unknown number of counts"
    )
    return f"not recorded ({loss.reason}): {size}"


def _add(totals: dict[str, float], **amounts: float) -> None:
    for key, amount in amounts.items():
        totals[key] = round(totals.get(key, 0) + amount, 6)
