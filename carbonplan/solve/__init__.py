"""Algorithms on the problem in matrix form: the search for plans and the proof of bounds."""
