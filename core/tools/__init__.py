"""What users look at. Each tool has its own pages."""
