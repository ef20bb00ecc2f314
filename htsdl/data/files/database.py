"""The rows of a query, through SQLAlchemy. SQLite and PostgreSQL are opened read-only, and nothing is committed.

`query` is a `SELECT`, or the name of a table or view; a lone table needs none. Other SQLAlchemy URLs need their
driver, and are untested. Rows arrive in batches, each checked against the limits. A password in the URL becomes
`***` in every message and file.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from htsdl.data.files.columns import as_texts, plain
from htsdl.data.files.credentials import MASK, escaped, is_url, masked, revealed, scrubbed
from htsdl.data.limits import Limits
from htsdl.data.notes import Notes, few, quote
from htsdl.data.parsing.table import SPACES, Table, is_text
from htsdl.errors import HtsdlError, choices

_SQLITE = b"SQLite format 3\0"
_BATCH_CELLS, _CONNECT_SECONDS = 2**18, 15
_FORMS = "Write it as sqlite:///sales.db or postgresql://user:password@host:5432/database."
_INSTALL = "Run: pip install 'htsdl[databases]'"


def is_database(source: object) -> bool:
    """Whether `source` is a URL, or the path of a SQLite file."""
    if not is_url(source) and isinstance(source, str | os.PathLike) and os.path.isfile(os.path.expanduser(source)):
        with suppress(OSError), open(os.path.expanduser(source), "rb") as file:
            return file.read(len(_SQLITE)) == _SQLITE
    return is_url(source)


def read_database(source: str | os.PathLike[str], query: str | None, limits: Limits, notes: Notes) -> Table:
    """`query` is SQL, or the name of a table or view. Without one, the database must have a single table."""
    shown = masked(str(source))
    if re.match(r"(https?|s?ftp|s3a?|gs|abfss?|hdfs|file)://", shown):
        raise HtsdlError(f"{shown} is no database, and htsdl does not fetch files. Save the file, and give its path.")
    try:
        import sqlalchemy
    except ImportError:
        raise HtsdlError(f"Reading a database needs SQLAlchemy. {_INSTALL}") from None
    url, name = revealed(str(source)), f"the query on {shown}"
    with _connection(url, shown) as connection:
        try:
            statement = _statement(connection, query, shown, notes)
            result = connection.execution_options(stream_results=True, no_parameters=True).exec_driver_sql(statement)
            if not result.returns_rows:
                raise HtsdlError(f"data.query returns no rows from {shown}. Give a SELECT, or a table's name.")
            names = [str(column).strip(SPACES) for column in result.keys()]  # noqa: SIM118
            chunks: list[list[pa.Array]] = [[] for _ in names]
            n_rows = n_bytes = 0
            for rows in result.partitions(int(min(_BATCH_CELLS // max(len(names), 1), limits.rows)) + 1):
                n_rows += len(rows)
                limits.check("rows", n_rows, f"The query on {shown} has {{}} rows or more", "Select fewer")
                for column, cells in zip(chunks, zip(*rows)):
                    column.append(_array(cells))
                    n_bytes += column[-1].nbytes
                limits.check_memory(3 * n_bytes, f"Reading the first {n_rows:,} rows of {name}")
            return Table(name, names, [_joined(column) for column in chunks])
        except sqlalchemy.exc.SQLAlchemyError as error:
            failure = _reason(error, url)
    raise HtsdlError(f"The query on {shown} failed: {failure}. Correct data.query, which may only read.")


@contextmanager
def _connection(url: str, shown: str) -> Iterator[Any]:
    import sqlalchemy

    # Each error is raised outside its handler, so that it does not carry the library's own, which may hold the URL.
    address = connection = None
    with suppress(sqlalchemy.exc.ArgumentError, ValueError):
        address = sqlalchemy.make_url(escaped(url)) if is_url(url) else sqlalchemy.URL.create("sqlite", database=url)
    if address is None:
        raise HtsdlError(f"Cannot read the address {shown}. {_FORMS}")
    if MASK in (address.password, address.query.get("password")):
        raise HtsdlError(f"{shown} has {MASK} for a password, as htsdl records it. Give the real one.")
    try:
        connection = sqlalchemy.create_engine(_read_only(address), poolclass=sqlalchemy.NullPool).connect()
    except sqlalchemy.exc.NoSuchModuleError:
        failure = f"There is no kind of database called {quote(address.drivername)}. {_FORMS}"
    except ImportError as error:
        remedy = _INSTALL if address.drivername in ("postgres", "postgresql") else "Install it."
        failure = f"Reading {shown} needs the driver {error.name or error}. {remedy}"
    except HtsdlError:
        raise
    except (sqlalchemy.exc.SQLAlchemyError, ValueError, TypeError) as error:
        failure = (
            f"Cannot connect to {shown}: {_reason(error, url)}. Check the address, the user and the password, and that "
            "the server is running."
        )
    if connection is None:
        raise HtsdlError(failure)
    with connection:
        postgres = connection.dialect.name == "postgresql"
        yield connection.execution_options(postgresql_readonly=True) if postgres else connection


def _read_only(address: Any) -> Any:
    if address.drivername in ("postgres", "postgresql"):
        options = {"connect_timeout": str(_CONNECT_SECONDS), **address.query}
        return address.set(drivername="postgresql+psycopg", query=options)
    if address.get_backend_name() != "sqlite" or "uri" in address.query:
        return address
    path = Path(os.path.expanduser(address.database or ""))
    if not path.is_file():
        raise HtsdlError(
            f"There is no SQLite file {str(path)!r}. A relative path follows three slashes, as in sqlite:///sales.db, "
            "and an absolute one four."
        )
    return address.set(database=path.absolute().as_uri(), query={**address.query, "mode": "ro", "uri": "true"})


def _statement(connection: Any, query: str | None, shown: str, notes: Notes) -> str:
    import sqlalchemy

    text = (query or "").strip().rstrip(";").strip()
    if re.search(r"(?is)\b(select|values)\b|^(table|with|insert|update|delete|drop|create|alter|pragma|exec)\s", text):
        return text
    inspector, preparer = sqlalchemy.inspect(connection), connection.dialect.identifier_preparer
    schema, _, table = text.partition(".")
    if not (table and schema in inspector.get_schema_names()):
        schema, table = "", text
    known = [*inspector.get_table_names(schema or None), *inspector.get_view_names(schema or None)]
    with suppress(NotImplementedError):
        known += inspector.get_materialized_view_names(schema or None)
    if not text and len(known) == 1:
        notes.guess(f"Read {quote(table := known[0])}, the only table of {shown} (data.query).")
    elif not text:
        raise HtsdlError(
            f"{shown} has {f'the tables {few(known, shown=20)}' if known else 'no table in its default schema'}. "
            "Give a table's name or a SELECT in data.query."
        )
    found = [each for each in known if each == table] or [each for each in known if each.lower() == table.lower()]
    if not found and " " in text:
        return text
    if not found:
        raise HtsdlError(f"{shown} has no table {quote(text)}, which data.query names. {choices(table, known)}")
    return "SELECT * FROM " + ".".join(preparer.quote_identifier(part) for part in (schema, found[0]) if part)


def _reason(error: Exception, url: str) -> str:
    lines = scrubbed(str(getattr(error, "orig", None) or error), url).splitlines()
    told = [line for line in lines[1:] if line.startswith(("HINT", "DETAIL"))]
    return " ".join(" ".join([*lines[:1], *told]).split()).rstrip(".") or type(error).__name__


def _array(cells: Sequence[Any]) -> pa.Array:
    """One batch of one column. Text is kept as codes, since keys and dates repeat."""
    try:
        array = pa.array(cells)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        array = as_texts(cells).chunk(0)
    if not pa.types.is_null(array.type):
        array = plain(pa.chunked_array([array])).combine_chunks()
    return pc.dictionary_encode(array) if is_text(array.type) else array


def _joined(chunks: list[pa.Array]) -> pa.ChunkedArray:
    """The batches in one type: a column may be null throughout one, and in SQLite each cell has its own type."""
    kinds = {chunk.type for chunk in chunks} - {pa.null()}
    if len(kinds) > 1 and all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds):
        kinds = {pa.float64()}
    if len(kinds) != 1:
        return as_texts(cell for chunk in chunks for cell in chunk.to_pylist())
    kind = kinds.pop()
    alike = [pa.nulls(len(each), kind) if each.type == pa.null() else each.cast(kind, safe=False) for each in chunks]
    return pa.chunked_array(alike, kind)
