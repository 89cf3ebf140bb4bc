"""Looking at the data: the waveforms at one place, and echoes as a camera on the ground sees them."""
