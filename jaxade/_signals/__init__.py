"""The public verbs, and what an instrument makes of their signals."""
