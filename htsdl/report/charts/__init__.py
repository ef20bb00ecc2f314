"""Plotly charts, shared by the page and `htsdl.plot`."""
