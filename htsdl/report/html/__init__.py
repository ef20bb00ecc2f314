"""The one-file page.

- The page stays under 10 MB, of which Plotly takes 4.8. It holds up to 4,000 nodes: as many of each level's largest as
    fit, those that it names, and every node above them. It says how many it left out, and search covers only the rest.
- It holds up to 800 steps of history, or more where the season or horizon asks for it; the 24 largest clusters of a
    level; and the latest six windows of a backtest that do not overlap.
- Past 200,000 nodes times steps, weeks and months have no intervals.
- It shows up to 30 drivers with their 40 strongest values, and nine parts of a forecast, the smallest joined into one.
- It contains your data, so share it as you would the table. Keys and column names are only ever displayed, and a
    content security policy forbids any request and any other script.
- If making it fails, the run warns and writes its other results.
"""
