"""What is measured on each tree."""
