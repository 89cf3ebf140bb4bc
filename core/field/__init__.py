"""Field data: plots, stems and the shares of species, from any table."""
