"""From nodes to cluster means, and from their forecasts back to the nodes."""
