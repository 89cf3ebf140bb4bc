"""From points with heights to single trees."""
