"""What a survey holds around one place, and the plot of its waveforms."""
