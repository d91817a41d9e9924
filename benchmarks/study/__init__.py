"""The paper's claims, tested on real data through the product's commands and configs."""
