"""Least squares for every channel at once. Knows no file format and no particular response."""
