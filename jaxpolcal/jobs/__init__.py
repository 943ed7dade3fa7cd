"""A module for each verb that users call."""
