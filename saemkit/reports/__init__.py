"""Templates, run by papermill, become an executed notebook, tables and one HTML file."""

from saemkit.reports._showing import show_warnings, shown

__all__ = ["show_warnings", "shown"]
