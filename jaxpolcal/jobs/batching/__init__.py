"""The parts of a batch: finding its runs, recording their progress, and a cluster."""
