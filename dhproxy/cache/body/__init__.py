"""Bodies and their readers. A body on its way from the origin is in memory, or in a file."""
