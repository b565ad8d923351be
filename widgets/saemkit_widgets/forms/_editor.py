"""The equations, coloured by what each name is, with a fault marked where it lies."""

import re
from pathlib import Path
from typing import Any

import anywidget
from traitlets import Dict, Unicode

from saemkit_widgets.state._analysis import Analysis


class Editor(anywidget.AnyWidget):
    _esm = Path(__file__).with_name("editor.js").read_text("utf-8")

    description = Unicode("Equations").tag(sync=True)
    value = Unicode().tag(sync=True)
    kinds: Any = Dict().tag(sync=True)  # "parameter" or "column", by name.
    fault: Any = Dict().tag(sync=True)  # Its text, and a line from 1 or a name or both.

    def show(self, analysis: Analysis) -> None:
        fault = analysis.faults.get("model", "")
        line = re.match(r"Line (\d+)", fault)
        with self.hold_sync():
            self.value = analysis.draft.equations
            self.kinds = dict.fromkeys(analysis.rows, "parameter")
            self.kinds = self.kinds | dict.fromkeys(analysis.columns_read, "column")
            name = next(iter(analysis.doubts), "")
            self.fault = {"text": fault, "line": int(line[1]) if line else 0, "name": name}
