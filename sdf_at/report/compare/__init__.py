"""`sdf-at compare`: results side by side, and a paper's tables and charts of them."""
