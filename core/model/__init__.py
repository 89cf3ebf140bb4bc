"""All that was learned from field data, and its file."""
