"""Links field stems to mapped trees."""
