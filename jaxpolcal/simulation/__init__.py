"""Simulated observing runs, computed in NumPy apart from the model that is fitted."""
