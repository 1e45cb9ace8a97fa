"""Media, phase functions, and reflection at a face."""
