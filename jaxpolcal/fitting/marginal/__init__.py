"""The posterior of the terms' amplitudes, with each prior's variance set by marginal likelihood."""
