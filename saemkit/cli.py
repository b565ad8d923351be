"""The `saemkit` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from saemkit import __version__
from saemkit._errors import SaemkitError
from saemkit._lab import open_lab
from saemkit.reports._templates import default_parameters, template_names

_LAB_FOLDER = "saemkit-lab"


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        if arguments[:1] == ["lab"] and not {"-h", "--help"} & set(arguments):
            return _lab(arguments[1:])
        options = _parser().parse_args(arguments)
        from saemkit.reports._run import write_report  # Slow to import, and --help needs none.

        print(write_report(options.name, dict(options.parameters), options.output))
    except SaemkitError as error:
        print(f"saemkit: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("saemkit: interrupted.", file=sys.stderr)
        return 130
    return 0


def _lab(arguments: list[str]) -> int:
    """By hand, since argparse would take the value of a JupyterLab option for the folder."""
    has_folder = bool(arguments) and not arguments[0].startswith("-")
    return open_lab(Path(arguments[0] if has_folder else _LAB_FOLDER), arguments[has_folder:])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="saemkit", description="Nonlinear mixed-effects models.")
    parser.add_argument("--version", action="version", version=f"saemkit {__version__}")
    listing = [
        f"parameters of {name}, with their defaults:\n"
        + "".join(f"  {key} {value!r}\n" for key, value in default_parameters(name).items())
        for name in template_names()
    ]
    commands = parser.add_subparsers(required=True, dest="command")
    commands.add_parser(
        "lab",
        help="open the workbench in the browser",
        usage="saemkit lab [DIR] [JupyterLab's options]",
        description=f"Copy the notebooks and templates to DIR, by default {_LAB_FOLDER}, and open "
        "the workbench on its projects, with JupyterLab a click away. No file is overwritten.",
    )
    report = commands.add_parser(
        "report",
        help="run a report template",
        description="Write an executed notebook, its tables as CSV, and one HTML file.",
        epilog="\n".join(listing),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    report.add_argument("name", help=" or ".join(template_names()))
    report.add_argument(
        "-p", "--parameter", dest="parameters", nargs=2, action="append", default=[],
        metavar=("KEY", "VALUE"), help="set one of the report's parameters",
    )  # fmt: skip
    report.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to write in"
    )
    return parser
