"""A solution or flux scale, and what can be done with one."""
