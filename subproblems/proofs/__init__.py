"""The brackets on φ: bounds and witnesses."""
