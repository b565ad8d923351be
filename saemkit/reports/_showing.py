"""What a template uses to present its results."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from saemkit._summary import Summary

CAPTION = "text/x-saemkit-caption"  # The kind of output that captions the next table or figure.


def show_warnings() -> None:
    """From now on, warnings appear in the notebook as paragraphs, and so reach the report.

    Examples:
        >>> show_warnings()  # doctest: +SKIP
    """
    from IPython.display import HTML, display  # Slow to import, and the command does not need it.

    def show(message: Warning | str, *_: object) -> None:
        display(HTML(f'<p class="caution">{escape(str(message))}</p>'))

    warnings.showwarning = show  # type: ignore[assignment]
    pd.set_option("display.max_colwidth", None)


def shown(table: pd.DataFrame, form: str = "#.4g") -> pd.DataFrame:
    """A table rounded for reading. The CSV files keep every digit.

    Args:
        table: Any DataFrame.
        form: The format of its numbers.

    Examples:
        >>> shown(pd.DataFrame({"x": [1 / 3, None]}))["x"].tolist()
        ['0.3333', '']
    """
    cells = table.map(lambda x: format(x, form) if isinstance(x, float) else x, "ignore")
    return cells.fillna("").rename_axis([None] * table.index.nlevels)


def beside_paper(
    value: "pd.Series[float]",
    error: "pd.Series[float]",
    paper: Sequence[float],
    share: float,
    rounding: float = 0.0,
) -> pd.DataFrame:
    """Whether a study's figures differ from a paper's by more than two Monte Carlo errors.

    Args:
        value: Our figures.
        error: Their Monte Carlo errors.
        paper: The paper's figures, in the same order.
        share: Our number of trials over the paper's, from which its errors are inferred.
        rounding: Half a unit in the paper's last digit.

    Examples:
        >>> ours = pd.Series([4.0, 9.0])
        >>> beside_paper(ours, ours / 10, [4.5, 5], share=1)["differs"].tolist()
        [False, True]
    """
    table = pd.DataFrame({"value": value, "error": error, "paper": paper})
    margin = 2 * error * (1 + share) ** 0.5 + rounding
    return table.assign(differs=(table["value"] - table["paper"]).abs() > margin)


def cells(table: pd.DataFrame, digits: int) -> "pd.Series[str]":
    """Each row of a comparison as text, with a star if it differs.

    Args:
        table: The result of `beside_paper`.
        digits: The number of decimals.

    Examples:
        >>> cells(beside_paper(pd.Series([9.0]), pd.Series([0.9]), [5], share=1), 1).tolist()
        ['9.0 ± 0.9 (5) *']
    """
    texts = [
        f"{value:z.{digits}f} ± {error:.{digits}f}"
        + f" ({paper:g})" * pd.notna(paper)
        + " *" * differs
        for value, error, paper, differs in table.itertuples(index=False)
    ]
    return pd.Series(texts, table.index)


def findings(*texts: str) -> Summary:
    """Paragraphs that may hold users' text, which Markdown would not leave as it is.

    Args:
        *texts: One for each paragraph.

    Examples:
        >>> "a_b_c" in findings("a_b_c is large.")
        True
    """
    return Summary("Findings", texts)


def paragraphs(*parts: str | pd.DataFrame) -> Summary:
    """Paragraphs and tables, whose text stays text.

    Args:
        *parts: In order.

    Examples:
        >>> paragraphs("<b> is no tag here.")
        <b> is no tag here.
    """
    return Summary("", parts)


def heading(text: str, level: int = 2) -> Any:
    """A heading to display from code, whose text stays text.

    Args:
        text: Any text.
        level: 1 for the report's title, 2 for a section and 3 for a part of one.

    Examples:
        >>> print(heading("a_b").data)
        ## a\\_b
    """
    from IPython.display import Markdown

    plain = re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", " ".join(text.split()))
    return Markdown(f"{'#' * level} {plain}")


def caption(text: str) -> Any:
    """To display before a table or a figure. Without one, that takes its section's name.

    Args:
        text: What follows its number.

    Examples:
        >>> caption("The estimates")
        The estimates
    """
    return _Caption(text)


@dataclass(frozen=True, repr=False)
class _Caption:
    text: str

    def __repr__(self) -> str:
        return self.text

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        return {CAPTION: self.text}
