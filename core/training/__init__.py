"""From field data and trees to a validated model."""
