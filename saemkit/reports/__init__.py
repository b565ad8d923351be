"""Templates, run by papermill, become an executed notebook, tables and one HTML file."""
