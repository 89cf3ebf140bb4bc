"""The steps by which `survey.features` gets from tiles of points to a table."""
