"""Leads the solver through a band: rejection, realignment and the choice of drift."""
