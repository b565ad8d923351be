"""What a template uses to present its results."""

import warnings
from html import escape

import pandas as pd


def show_warnings() -> None:
    """From now on, warnings appear in the notebook as paragraphs, and so reach the report."""
    from IPython.display import HTML, display  # Slow to import, and the command does not need it.

    def show(message: Warning | str, *_: object) -> None:
        display(HTML(f'<p class="caution">{escape(str(message))}</p>'))

    warnings.showwarning = show  # type: ignore[assignment]
    pd.set_option("display.max_colwidth", None)


def shown(table: pd.DataFrame, form: str = "#.4g") -> pd.DataFrame:
    """A table rounded for reading. The CSV files keep every digit.

    >>> shown(pd.DataFrame({"x": [1 / 3, None]}))["x"].tolist()
    ['0.3333', '']
    """
    cells = table.map(lambda x: format(x, form) if isinstance(x, float) else x, "ignore")
    return cells.fillna("").rename_axis([None] * table.index.nlevels)
