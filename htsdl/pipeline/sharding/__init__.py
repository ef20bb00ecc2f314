"""Many independent hierarchies, forecast a shard of them at a time and on any number of ranks."""
