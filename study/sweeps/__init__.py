"""Many trials: sweeps, and the workers that run them."""
