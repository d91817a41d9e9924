"""What `sdf-at compare --output` writes: a paper's tables and charts, and a page of both."""
