"""Messages, progress and plots. They are handed data, and drive nothing."""
