"""What a file or survey holds, what is wrong with it, and what can be done with it."""
