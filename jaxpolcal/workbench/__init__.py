"""For research on models: the objective, comparisons, forecasts and derivative checks."""
