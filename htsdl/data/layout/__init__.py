"""From parsed columns to series on a calendar."""
