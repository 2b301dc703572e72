"""Membership, projection, faces, multipliers and the bound on φ₁."""
