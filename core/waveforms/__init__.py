"""From sampled waveforms to echoes."""
