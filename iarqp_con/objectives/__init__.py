"""Everything that produces values and derivatives."""
