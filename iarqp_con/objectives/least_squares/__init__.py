"""Sums of squared residuals: their Jacobians, their model Hessians and their error bars."""
