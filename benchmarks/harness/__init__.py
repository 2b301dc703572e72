"""What the benchmark scripts share: problems, solvers, the judge, stored results and reports."""
