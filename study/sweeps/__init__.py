"""Many trials: sweeps, plans, and the workers that run them."""
