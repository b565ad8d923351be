"""What the forms hold and what follows from it, with no widgets."""
