"""Other programs' code as expressions, which can be rewritten, tried and printed as ours."""
