"""The modeling languages in; an objective, a set and the way back out."""
