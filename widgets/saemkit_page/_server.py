"""A Jupyter server extension that serves the workbench as a page, behind the server's token.

Each window has a kernel, whose id is in its address. The kernel outlives a reload, and so does any
fit that it is running. Voila's scripts draw the widgets. Its own page would not do: that starts a
kernel for each load, and asks the web for fonts.
"""

import asyncio
import json
import os
import uuid
from pathlib import Path
from string import Template
from typing import Any

from jupyter_server.auth.decorator import authorized
from jupyter_server.base.handlers import JupyterHandler
from jupyter_server.utils import url_path_join
from tornado import ioloop, web
from voila.configuration import VoilaConfiguration
from voila.utils import get_data_dir, get_page_config, get_voila_labextensions_path

from saemkit_page import WINDOW

_ID = r"([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})"
_PREPARE = "from saemkit_widgets.state._engine import compiler\ncompiler()"
_SHOW = """
if "workbench" not in globals():
    import saemkit_widgets
    workbench = saemkit_widgets.Workbench()
"""
_EXTENSIONS = ["anywidget", "@jupyter-widgets/jupyterlab-manager"]
_EXTENSIONS += [f"@voila-dashboards/widgets-manager{k}" for k in (7, 8)]
_SECONDS_TO_START = 300


class Windows:
    """The kernels that pages have."""

    def __init__(self, kernels: Any) -> None:
        self._kernels, self._ids = kernels, list[str]()
        self._lock = asyncio.Lock()

    def unwatched(self) -> str:
        """The one that a closed window last left, or else a new id."""
        models = [self._kernels.kernel_model(x) for x in self._ids if x in self._kernels]
        free = sorted((x["last_activity"], x["id"]) for x in models if not x["connections"])
        return free[-1][1] if free else str(uuid.uuid4())

    def process_of(self, window: str) -> str:
        """It changes when the kernel is restarted."""
        if window not in self._kernels:
            return ""
        return str(getattr(self._kernels.get_kernel(window).provisioner, "pid", ""))

    async def start_first(self) -> None:
        """Before any page asks, so that the engine compiles from the start."""
        await self.run(str(uuid.uuid4()), _PREPARE)

    async def run(self, window: str, code: str, **expressions: str) -> dict[str, Any]:
        async with self._lock:
            if window not in self._kernels:
                self._ids.append(window)
                own = os.environ | {WINDOW: window}
                await self._kernels.start_kernel(kernel_id=window, kernel_name="python3", env=own)
            client = self._kernels.get_kernel(window).client()
            client.start_channels(iopub=False, stdin=False, hb=False, control=False)
            try:
                reply = await client.execute(
                    code, silent=True, user_expressions=expressions, allow_stdin=False,
                    reply=True, timeout=_SECONDS_TO_START,
                )  # fmt: skip
            finally:
                client.stop_channels()
        return dict(reply["content"])


class _Handler(JupyterHandler):
    auth_resource = "kernels"

    def initialize(self, windows: Windows) -> None:
        self.windows = windows


class _Entrance(_Handler):
    @web.authenticated
    def get(self) -> None:
        self.redirect(url_path_join(self.base_url, "workbench", self.windows.unwatched()))


class _Process(_Handler):
    @web.authenticated
    def get(self, window: str) -> None:
        self.finish({"process": self.windows.process_of(window)})


class _Page(_Handler):
    @web.authenticated
    @authorized("execute")
    async def get(self, window: str) -> None:
        reply = await self.windows.run(window, _SHOW, view="workbench")
        self.set_header("Cache-Control", "no-store")
        if reply["status"] != "ok":
            self.set_header("Content-Type", "text/plain; charset=utf-8")
            lab = url_path_join(self.base_url, "lab")
            self.finish(
                f"The workbench could not open. {reply.get('evalue')}\nJupyterLab is at {lab}."
            )
            return
        voila = VoilaConfiguration(extension_allowlist=_EXTENSIONS)
        root, process = url_path_join(self.base_url, "workbench"), self.windows.process_of(window)
        config = get_page_config(self.base_url, self.settings, self.log, voila)
        config |= {"kernelId": window, "process": process}
        config |= {"fullStaticUrl": f"{root}/static", "fullLabextensionsUrl": f"{root}/extensions"}
        config |= {"fullMathjaxUrl": None, "mathjaxConfig": None}  # Or it would ask the web.
        view = {"data": reply["user_expressions"]["view"]["data"], "metadata": {}}
        self.xsrf_token  # noqa: B018 (Reading it sets the cookie that requests must echo.)
        page = Template(Path(__file__).with_name("page.html").read_text("utf-8"))
        self.finish(
            page.substitute(base=self.base_url, config=_as_script(config), view=_as_script(view))
        )


class _Files(JupyterHandler, web.StaticFileHandler):
    """From the first of several folders that has the file."""

    def initialize(self, folders: list[Path]) -> None:  # type: ignore[override]
        self._folders = folders

    async def get(self, path: str, include_body: bool = True) -> None:
        if not self.current_user:
            raise web.HTTPError(403)
        folder = next((x for x in self._folders if (x / path).is_file()), self._folders[0])
        web.StaticFileHandler.initialize(self, str(folder))
        await super().get(path, include_body)


def _as_script(value: Any) -> str:
    return json.dumps(value).replace("<", r"\u003c")


def _load_jupyter_server_extension(server: Any) -> None:
    windows, voila = Windows(server.kernel_manager), Path(get_data_dir())
    extensions = list(map(Path, get_voila_labextensions_path()))
    routes = {
        "/?": (_Entrance, {"windows": windows}),
        f"/{_ID}": (_Page, {"windows": windows}),
        f"/{_ID}/process": (_Process, {"windows": windows}),
        "/static/(.+)": (_Files, {"folders": [voila / "templates" / "base" / "static"]}),
        "/themes/(.+)": (_Files, {"folders": [voila / "themes" / "@jupyterlab"]}),
        "/extensions/(.+)": (_Files, {"folders": extensions}),
    }
    root = url_path_join(server.base_url, "workbench")
    server.web_app.add_handlers(".*$", [(root + path, *rest) for path, rest in routes.items()])
    ioloop.IOLoop.current().add_callback(windows.start_first)


def _jupyter_server_extension_points() -> list[dict[str, str]]:
    return [{"module": __name__}]
