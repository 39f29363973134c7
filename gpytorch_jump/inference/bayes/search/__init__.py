"""Finding a neighbourhood's sides, and the boundaries between them."""
