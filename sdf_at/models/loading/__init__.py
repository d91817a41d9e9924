"""Model files, their key layouts and cards, and the zoos."""
