"""From raw echo strength to values that compare across a survey."""
