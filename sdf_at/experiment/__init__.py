"""A training run: from its layers of settings to its folder. `train.py` is the way in."""
