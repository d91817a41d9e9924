"""The losses of the adversarial phase. Each works with any adversary."""
