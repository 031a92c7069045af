"""Options of the commands that run transport."""

import argparse

from edgecal._commands import add_json_flag, whole_number


def add_transport_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("detector", metavar="NAME|DETECTOR.toml", help="a shipped name, or a description")
    parser.add_argument("--engine", default="builtin", help="builtin (the default) or fluka")
    parser.add_argument("--jobs", type=whole_number(1), metavar="N", help="processes (default: one a core)")
    parser.add_argument("--seed", type=whole_number(0), default=0, metavar="N", help="default: 0")
    add_json_flag(parser)
