"""Everything solved without calling the objective: steps, projections and the measures φ."""
