"""cvxpy expressions as CasADi's, for derivatives, or as graphs, for proofs. One rule serves both."""
