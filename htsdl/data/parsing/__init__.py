"""From cells to dates, numbers and keys."""
