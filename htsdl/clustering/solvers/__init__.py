"""K-means, transport and the spaces that they work in."""
