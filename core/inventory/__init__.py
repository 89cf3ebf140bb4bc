"""From crowns to an inventory: diameters, hidden stems, volume, and the stock of stands with its error."""
