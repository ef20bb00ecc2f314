"""Taking effects and events out of the history."""
