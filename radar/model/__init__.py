"""What the nodes and the centre both know: sites, waveforms, the window and the echo model."""
