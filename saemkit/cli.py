"""The `saemkit` command."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from saemkit import __version__
from saemkit._arguments import require_count
from saemkit._cores import cores
from saemkit._errors import SaemkitError, first_few
from saemkit._lab import open_lab
from saemkit.reports._templates import default_parameters, template_names, typed_parameters

_LAB_FOLDER = "saemkit-lab"
_VALUE = "\0"  # No argument of a real command can hold this.


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        if arguments[:1] == ["lab"] and not {"-h", "--help"} & set(arguments):
            return _lab(arguments[1:])
        return _report(_parser().parse_args(_values_marked(arguments)))
    except SaemkitError as error:
        print(f"saemkit: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("saemkit: interrupted.", file=sys.stderr)
        return 130


def _report(options: argparse.Namespace) -> int:
    # Slow to import, and --help needs none. For a format that no notebook has, jsonschema would
    # spend seconds on importing this parser.
    with _as_if_absent("rfc3987_syntax"):
        from saemkit.reports import _batch, _documents, _run

    name, given, folder = options.name, dict(options.parameters), options.output.expanduser()
    formats = list(dict.fromkeys(options.format.casefold().replace(",", " ").split()))
    if not options.each:
        print(*_run.write_report(name, given, folder, formats, options.reference_doc), sep="\n")
        return 0
    key, *paths = options.each
    if not key.endswith("_path") or key in given:
        raise SaemkitError("--each takes a parameter such as model_path, and then its files.")
    typed_parameters(name, given | {key: ""})
    require_count("--workers", options.workers, 1)
    files = _batch.files_among(list(map(Path, paths)))
    _run.require_writable(folder)
    _documents.require_converters(formats, options.reference_doc)
    shared = [
        name,
        f"--format={options.format}",
        *(x for pair in given.items() for x in ("-p", *pair)),
    ]
    shared += [f"--reference-doc={options.reference_doc}"] * bool(options.reference_doc)
    index, failed = _batch.write_batch(shared, key, files, folder, options.workers)
    print(index)
    if failed:
        raise SaemkitError(f"{first_few(failed)} failed. The index gives the reasons.")
    return 0


@contextmanager
def _as_if_absent(module: str) -> Iterator[None]:
    modules: dict[str, Any] = sys.modules
    modules.setdefault(module, None)
    try:
        yield
    finally:
        if modules[module] is None:
            del modules[module]


def _lab(arguments: list[str]) -> int:
    """By hand, since argparse would take the value of a JupyterLab option for the folder."""
    has_folder = bool(arguments) and not arguments[0].startswith("-")
    return open_lab(Path(arguments[0] if has_folder else _LAB_FOLDER), arguments[has_folder:])


def _values_marked(arguments: list[str]) -> list[str]:
    """argparse would take a parameter's value for an option, if it started with a dash."""
    marked: list[str] = []
    for argument in arguments:
        marked.append(_VALUE * (marked[-2:-1] in (["-p"], ["--parameter"])) + argument)
    return marked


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
        description="Write an executed notebook, its tables as CSV, and the report.",
        epilog="\n".join(listing),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    report.add_argument("name", help=" or ".join(template_names()))
    report.add_argument(
        "-p", "--parameter", dest="parameters", nargs=2, action="append", default=[],
        type=lambda text: text.removeprefix(_VALUE),
        metavar=("KEY", "VALUE"), help="set one of the report's parameters",
    )  # fmt: skip
    report.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to write in"
    )
    report.add_argument("--format", default="html", help="any of html,docx,pdf (default: html)")
    report.add_argument(
        "--reference-doc", type=Path, metavar="FILE", help="a Word file whose styles to take"
    )
    report.add_argument(
        "--each", nargs="+", metavar=("KEY", "PATH"),
        help="a report for each of these files, or of this folder's, as that parameter",
    )  # fmt: skip
    report.add_argument(
        "--workers", type=int, default=cores(), help="reports at a time, with --each"
    )
    return parser
