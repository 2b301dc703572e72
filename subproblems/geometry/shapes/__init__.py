"""Sets with a closed-form projection, their products, and such products cut by a few rows."""
