"""Templates, run by papermill, become an executed notebook, tables and one HTML file."""

from saemkit.reports._showing import beside_paper, cells, findings, show_warnings, shown

__all__ = ["beside_paper", "cells", "findings", "show_warnings", "shown"]
