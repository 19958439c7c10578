"""Products and norms of the data, whatever its storage."""
