"""Running a template."""

import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import chdir
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError

from saemkit._errors import SaemkitError
from saemkit._files import replacing
from saemkit._progress import PLAIN_BARS
from saemkit.reports._documents import require_converters, write_documents
from saemkit.reports._html import as_html
from saemkit.reports._templates import template_path, typed_parameters


class _ThisPython(AsyncKernelManager):
    """The kernel is this interpreter, whatever kernels are registered."""

    @property
    def kernel_spec(self) -> KernelSpec:
        launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        quiet = ["--log-level=CRITICAL", "--HistoryManager.enabled=False"]
        # Bokeh's checks of a figure are slow, and only write to a log.
        variables = {PLAIN_BARS: "1", "BOKEH_VALIDATE_DOC": "no"}
        return KernelSpec(argv=[*launch, *quiet], language="python", env=variables)


def write_report(
    name: str,
    parameters: Mapping[str, str],
    folder: Path,
    formats: Sequence[str] = ("html",),
    reference: Path | None = None,
) -> list[Path]:
    """Gives the report's path in each format. If anything fails, nothing in `folder` changes."""
    template, typed = template_path(name), typed_parameters(name, parameters)
    require_writable(folder := folder.expanduser().resolve())
    require_converters(formats, reference)
    with tempfile.TemporaryDirectory(prefix="saemkit-") as scratch:
        stage = Path(scratch)
        notebook = execute(template, typed, stage)
        nbformat.write(notebook, stage / f"{name}.ipynb")
        (page := stage / f"{name}.html").write_text(as_html(notebook), encoding="utf-8")
        write_documents(page, formats, reference)
        if "html" not in formats:
            page.unlink()
        for file in filter(Path.is_file, stage.rglob("*")):
            with replacing(folder / file.relative_to(stage)) as draft:
                shutil.copyfile(file, draft)
    return [folder / f"{name}.{x}" for x in formats]


def require_writable(folder: Path) -> None:
    nearest = next(path for path in [folder, *folder.absolute().parents] if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise SaemkitError(f"Cannot write in {folder}. Choose another folder with -o.")


def execute(notebook: Path, parameters: dict[str, Any], stage: Path) -> Any:
    """Runs a notebook in the folder `stage`, and gives it back with its outputs."""
    logging.getLogger("papermill").setLevel(logging.ERROR)
    try:
        with chdir(stage):
            executed = papermill.execute_notebook(
                nbformat.read(notebook, as_version=4),
                None,
                parameters,
                kernel_manager_class=_ThisPython,
                progress_bar=sys.stderr.isatty(),
                stderr_file=sys.stderr,
            )
    except papermill.PapermillExecutionError as error:
        is_ours = error.ename in ("SaemkitError", "DataError", "ModelError")
        cause = (
            error.evalue if is_ours else f"{error.ename} in cell {error.exec_count}: {error.evalue}"
        )
        raise SaemkitError("\n".join(cause.splitlines()[:5])) from None
    except DeadKernelError:
        raise SaemkitError("Python stopped while running the notebook. Check the memory.") from None
    executed.metadata.papermill.input_path = notebook.name
    return executed
