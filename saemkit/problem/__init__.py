"""A model joined to data, as arrays. It is built once for each fit."""
