"""What training and `evaluate` measure. Each is measured a batch at a time, then summarised."""
