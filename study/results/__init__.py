"""A run's folder, its summary and its load."""
