"""What a survey holds around a few places, for plots and photos."""
