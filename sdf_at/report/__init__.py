"""Tables, figures, pages and the W&B workspace. Nothing here is public yet."""
