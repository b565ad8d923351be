"""Each kind of file becomes a sheet of cells."""
