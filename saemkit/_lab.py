"""JupyterLab with the workbench's page, on a copy of the course and the templates."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from saemkit._errors import SaemkitError
from saemkit._files import shipped

LAB_FOLDER = "SAEMKIT_LAB_FOLDER"  # A variable of the kernels' environment: the folder served.
# The page needs only Voila's scripts. Its server would hand out pictures without the token.
_EXTENSIONS = {"saemkit_page._server": True, "voila.server_extension": False}
_LARGEST_UPLOAD = 256 * 2**20  # Jupyter would drop the connection at 10 MB.


def copy_notebooks(folder: Path) -> None:
    """A file that is already there stays as it is."""
    try:
        for name in "notebooks", "templates":
            for file in sorted(shipped(name).rglob("*")):
                target = folder / name / file.relative_to(shipped(name))
                if file.suffix in (".ipynb", ".md") and not target.exists():
                    target.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(file, target)
    except OSError as error:
        raise SaemkitError(f"Cannot write in {folder}: {error.strerror}. Choose another.") from None


def open_lab(folder: Path, options: Sequence[str]) -> int:
    """Jupyter keeps its own token, and listens on localhost alone."""
    copy_notebooks(folder := folder.expanduser().resolve())
    defaults = {
        "--LabApp.default_url": "/workbench",
        "--ServerApp.jpserver_extensions": repr(_EXTENSIONS),
        "--ServerApp.tornado_settings": f"{{'websocket_max_message_size': {_LARGEST_UPLOAD}}}",
    }
    given = {option.partition("=")[0] for option in options}
    own = [f"{key}={value}" for key, value in defaults.items() if key not in given]
    if hasattr(os, "geteuid") and os.geteuid() == 0 and "--allow-root" not in given:
        own.append("--allow-root")  # As in most containers.
    command = [sys.executable, "-m", "jupyterlab", *own, *options]
    os.environ.setdefault("JUPYTER_PREFER_ENV_PATH", "1")  # The kernel is then this Python.
    os.environ[LAB_FOLDER] = str(folder)
    os.chdir(folder)
    if os.name == "posix":  # So that signals reach Jupyter itself.
        os.execv(sys.executable, command)
    return subprocess.call(command)
