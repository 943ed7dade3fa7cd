"""Archives and tables to measurements: geometry, alignment, noise and diode levels."""
