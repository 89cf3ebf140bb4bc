"""From features to species."""
