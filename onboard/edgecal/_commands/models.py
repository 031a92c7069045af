import argparse
import tomllib
from typing import Any

from edgecal._bundle import Bundle, load_bundle
from edgecal._commands import EXIT_DONE, add_json_flag, add_report_flag, print_json, report_writer
from edgecal._errors import InputError
from edgecal._shipped import shipped

SUMMARY = "List the shipped models, show one, or print a description to start from"
EXAMPLE = "edgecal models\nedgecal models --toml > my-detector.toml"
STARTER = "nai-3x3"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", metavar="NAME|PATH", help="show this model's accuracy and priors")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--toml", action="store_true", help=f"print its description (default: {STARTER}'s)")
    add_json_flag(output)
    add_report_flag(parser)


def describe(bundle: Bundle) -> dict[str, Any]:
    kept = ("name", "title", "engine", "priors", "channels")
    return {key: bundle.manifest.get(key) for key in kept} | {
        "path": str(bundle.path),
        "sha256": bundle.sha256,
    }


def details(bundle: Bundle) -> str:
    manifest = bundle.manifest
    priors = ", ".join(f"{name} {low:g} to {high:g}" for name, (low, high) in manifest["priors"].items())
    lines = [
        f"{bundle.name}: {manifest.get('title') or 'no title'}",
        f"file    {bundle.path}",
        f"engine  {manifest['engine']['name']}",
        *(f"        from the built-in engine: {part}" for part in manifest["engine"].get("from_builtin", [])),
        f"priors  {priors}",
        "",
        "channel    source       events   held-out error (edge alone)   noise on the shift",
    ]
    for channel, entry in manifest["channels"].items():
        for name, source in entry["sources"].items():
            errors = f"{100 * source['held_out_error']:.2g} % ({100 * source['held_out_error_edge']:.2g} %)"
            noise = ", ".join(f"{kev:.2f}" for kev in source["shift_noise_kev"])
            lines.append(f"{channel:<11}{name:<8}{source['events']:>11,}   {errors:<30}{noise} keV")
    return "\n".join(lines)


def show(bundle: Bundle, as_json: bool) -> None:
    if as_json:
        print_json(describe(bundle))
    else:
        print(details(bundle))


def run(args: argparse.Namespace) -> int:
    if args.report and (args.toml or not args.model):
        raise InputError("--report needs a trained model's name or path, and does not go with --toml")
    descriptions, write_report = shipped(".toml"), report_writer("training", args.report)
    if args.toml:
        name = args.model or STARTER
        path = descriptions.get(name.lower())
        text = path.read_text(encoding="utf-8") if path else load_bundle(name).manifest.get("detector_toml")
        if not text:
            raise InputError(f"{name}: the bundle holds no description")
        print(text, end="")
    elif args.model:
        bundle = load_bundle(args.model)
        show(bundle, args.json)
        write_report(bundle)
    else:
        trained = shipped(".bundle")
        rows = [
            {
                "name": name,
                "title": tomllib.loads(path.read_text("utf-8"))["title"],
                "trained": name in trained,
            }
            for name, path in descriptions.items()
        ]
        if args.json:
            print_json({"models": rows})
        else:
            for row in rows:
                print(f"{row['name']:<20}{row['title']}{'' if row['trained'] else ' (description only)'}")
    return EXIT_DONE
