"""The minimiser as a differentiable function, for JAX and PyTorch."""
