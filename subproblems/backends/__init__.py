"""Other solvers and factorisations: arrays in and out, under one deadline."""
