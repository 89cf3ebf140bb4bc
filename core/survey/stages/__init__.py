"""What happens to the points, one file for each stage. `stage.py` says what a stage is, and `run.py` runs a list."""
