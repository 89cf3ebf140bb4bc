"""Each step on a stored table of trees: what it reads from the table, and the fields that it adds."""
