"""What the device and daemon commands share."""

import argparse
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from edgecal._commands import whole_number


def add_device_options(parser: argparse.ArgumentParser, *, required: bool) -> None:
    parser.add_argument(
        "--device",
        required=required,
        help="amptek-dp5, atom-spectra, kromek-d3s, medusa, or an installed driver",
    )
    parser.add_argument("--port", required=required, help="the serial port, best under /dev/serial/by-id")
    parser.add_argument(
        "--baud", type=whole_number(300), metavar="N", help="if the device is not at its usual rate"
    )


def add_state_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--state", type=Path, required=True, metavar="DIR", help="the daemon's state folder")
    parser.add_argument("--crystal", metavar="NAME", help="one of several crystals")


@contextmanager
def stop_signals() -> Iterator[threading.Event]:
    """An event that SIGTERM and SIGINT set."""
    stop = threading.Event()

    def handle(*_: object) -> None:
        # A handler runs between any two steps of the main thread, which may then hold the event's lock.
        threading.Thread(target=stop.set).start()

    previous = {number: signal.signal(number, handle) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
