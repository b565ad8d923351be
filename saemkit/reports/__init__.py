"""Templates, run by papermill, become an executed notebook, tables and a report."""

from saemkit.reports._keywords import keywords
from saemkit.reports._sections import (
    compartments,
    covariates,
    disposition,
    equations,
    estimates,
    typical_values,
)
from saemkit.reports._showing import (
    beside_paper,
    caption,
    cells,
    findings,
    heading,
    paragraphs,
    show_warnings,
    shown,
)

__all__ = [
    "beside_paper",
    "caption",
    "cells",
    "compartments",
    "covariates",
    "disposition",
    "equations",
    "estimates",
    "findings",
    "heading",
    "keywords",
    "paragraphs",
    "show_warnings",
    "shown",
    "typical_values",
]
