"""From files and frames of any kind to tables of cells.

- Sources: CSV and TSV, also in gzip, bzip2, xz, zstd or zip; xlsx; Parquet files and partitioned folders; Feather;
    pandas, Polars and Arrow frames.
- Sheets: The only visible sheet with a table. Keys merged down several rows fill them. `sheet`: a name, or a position
    from 1.
- Encodings: UTF-8, UTF-16 and UTF-32. Western European text is read as cp1252, with a warning; other code pages must be
    named. `encoding`.
- Delimiters: Comma, semicolon, tab, pipe, or a `sep=` line; any line ends. `delimiter`.
- Margins: Titles above the header, remarks and legends below the table, empty rows and columns, flags beside the
    values. `header`: its row, from 1.
- Layouts: `long`: a row for each series and date. `dates`: a column for each date, as in M5. `series`: a column for
    each series, as in R's hts. `layout`.
- Paths: A `unique_id` column, or the names of series columns, such as `CA/store_1`. `split`: a separator, or widths
    such as `[1,2,1]`.
- Numbers: `1,234.5`, `1.234,5`, `1 234,5`, `1'234.5`, `$12`, `12 €`, `(12)`, `12-`, `12%` (0.12), `$ -` (zero).
    `decimal`: `point` or `comma`.

If every value looks like `1.234`, a comma-separated file is read in the English way and a semicolon-separated one must
be told.
"""
