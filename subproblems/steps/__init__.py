"""The regularised model, and the engines that minimise it."""
