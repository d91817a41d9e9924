"""What every package shares. This is the one package whose modules others import directly."""
