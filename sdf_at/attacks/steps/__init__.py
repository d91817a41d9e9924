"""The parts that attacks share."""
