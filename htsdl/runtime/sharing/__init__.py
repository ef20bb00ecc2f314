"""Tasks that ranks or threads share, and how their results travel."""
