import argparse

from edgecal._commands import EXIT_DONE, positive_number, print_json, whole_number
from edgecal_ground._commands.options import add_transport_options

SUMMARY = "Run radiation transport for one line or nuclide"
EXAMPLE = "edgecal simulate nai-3x3 --energy 661.657 --events 1e6"


def configure(parser: argparse.ArgumentParser) -> None:
    add_transport_options(parser)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--energy", type=positive_number, metavar="KEV", help="one line, 1 to 3200 keV")
    source.add_argument("--source", metavar="NUCLIDE", help="such as Co-60")
    parser.add_argument(
        "--events", type=whole_number(1), default=200_000, metavar="N",
        help="primaries that deposit energy (default: 200000)",
    )  # fmt: skip
    parser.add_argument("-o", "--output", metavar="RECORDS", help="keep the deposit records in this folder")


def run(args: argparse.Namespace) -> int:
    from edgecal_ground._simulate import simulate

    document = simulate(
        args.detector, args.energy or args.source, events=args.events, output=args.output,
        engine=args.engine, seed=args.seed, jobs=args.jobs,
    )  # fmt: skip
    if args.json:
        print_json(document)
    else:
        for key, value in document.items():
            print(f"{key:<30}{value:.6g}" if isinstance(value, float) else f"{key:<30}{value}")
    return EXIT_DONE
