"""What makes a batch's training examples."""
