"""How a fit changes when an estimate is held, or a subject is left out."""
