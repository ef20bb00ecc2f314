"""SQLite, and a PostgreSQL server that these tests start on loopback."""

import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
import traceback
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import pytest
import sqlalchemy
from hypothesis import given
from hypothesis import strategies as st

from htsdl import HtsdlError, read
from htsdl.cli.main import main
from htsdl.data.files import credentials, database

PASSWORD = "hunter@2,x/y:hunter"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.fixture(autouse=True)
def only_our_own_server():
    """The driver connects from C, past the guard on Python's sockets, so a misread address is stopped ahead of it."""

    def check(dialect, record, arguments, options):
        if dialect.name != "sqlite" and (options.get("host") != "127.0.0.1" or not options.get("port")):
            pytest.fail(f"The address was read as {options.get('host')!r}, port {options.get('port')!r}.")

    sqlalchemy.event.listen(sqlalchemy.Engine, "do_connect", check)
    yield
    sqlalchemy.event.remove(sqlalchemy.Engine, "do_connect", check)


@pytest.fixture(scope="module")
def postgres(make_sales):
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), *filter(None, [shutil.which("initdb")])]
    if not found:
        (pytest.fail if os.environ.get("HTSDL_REQUIRE_POSTGRES") else pytest.skip)("PostgreSQL is not installed.")
    programs, port, user = Path(found[0]).parent, free_port(), "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:

        def run(program, *words):
            subprocess.run([programs / program, "-D", "data", *words], cwd=folder, user=user, check=True)

        Path(folder, "password").write_text(PASSWORD)
        if user:  # The server refuses to run as root.
            shutil.chown(folder, user)
        run("initdb", "-U", "planner", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8", "--no-locale", "-N")
        run("pg_ctl", "start", "-w", "-l", "log", "-o", f"-p {port} -h 127.0.0.1 -k '' -F")
        try:
            place = f"@127.0.0.1:{port}/postgres"
            url = f"postgresql+psycopg://planner:{quote(PASSWORD, safe='')}{place}"
            kinds = {"date": sqlalchemy.Date, "sales": sqlalchemy.Numeric(12, 3)}
            engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
            make_sales().to_sql("sales", engine, index=False, dtype=kinds)
            yield f"postgresql://planner:{PASSWORD}{place}"
        finally:
            run("pg_ctl", "stop", "-m", "immediate")


@pytest.fixture
def sqlite(sales, tmp_path):
    with sqlite3.connect(tmp_path / "my sales #1.db") as connection:
        sales.to_sql("sales", connection, index=False)
    connection.close()
    return f"sqlite:///{tmp_path}/my sales #1.db"


@pytest.fixture(params=["sqlite", "postgres"])
def url(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("query", [None, "Sales", "SELECT * FROM sales WHERE store NOT LIKE '%:x%' ORDER BY date;"])
def test_a_query_reads_as_the_frame_does(url, query, clean, assert_same, monkeypatch):
    monkeypatch.setattr(database, "_BATCH_CELLS", 40)
    assert_same(read(url, query=query), clean)


def test_batches_may_differ_in_type(sqlite, monkeypatch):
    monkeypatch.setattr(database, "_BATCH_CELLS", 1)
    rows = "('007', 1, NULL), ('007', 2, NULL), ('007', 3, 1), ('007', 4, 2), ('007', 5, 2.5), (7, 5, 3), (7, 6, {})"
    for last, expected in (("4.5", 4.5), ("'n/a'", -1)):
        query = f"SELECT column1 AS key, column2 AS ds, column3 AS y FROM (VALUES {rows.format(last)})"
        panel = read(sqlite.removeprefix("sqlite:///"), "key", query=query)
        assert list(panel.hierarchy.ids[1:]) == ["007", "7"]
        assert panel.bottom.nan_to_num(-1).tolist() == [[-1, -1, 1, 2, 2.5, 0], [-1, -1, -1, -1, 3, expected]]


def test_an_endless_query_stops_at_the_limits(url):
    query = "WITH RECURSIVE t(ds) AS (SELECT 1 UNION ALL SELECT ds + 1 FROM t) SELECT ds, 1 AS y FROM t"
    for limit in ({"rows": 1000}, {"memory_gb": 0.001}):
        with pytest.raises(HtsdlError, match=f"data.limits.{next(iter(limit))}"):
            read(url, query=query, limits=limit)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("sale", "no table 'sale'.*Did you mean 'sales'"),
        ("SELECT units FROM sales", "failed: .*units.*data.query"),
        ("SELECT * FROM sales WHERE 1 = 0", "has no rows"),
        ("DELETE FROM sales RETURNING *", "may only read"),
        ("SELECT 1; COMMIT; DROP TABLE sales", "may only read"),
    ],
)
def test_a_bad_query_is_explained_and_changes_nothing(url, query, message):
    with pytest.raises(HtsdlError, match=message) as caught:
        read(url, query=query)
    assert "hunter" not in "".join(traceback.format_exception(caught.value))
    assert read(url).bottom.shape == (4, 16)


def test_a_failed_connection_is_explained(postgres, tmp_path):
    closed = f"127.0.0.1:{free_port()}"
    for source, message in {
        postgres.replace("2,x", "3,x"): "password authentication failed",
        postgres.replace(PASSWORD, "***"): "Give the real one",
        postgres + "s": 'database "postgress" does not exist',
        f"postgres://{closed}/db?user=a&password=hunter": "Cannot connect.*refused",
        "postgresql://a:hunter@127.0.0.1:port/db": "Cannot read the address",
        f"postgress://a:hunter@{closed}/db": "no kind of database",
        Path(postgres): "no file",
        f"sqlite:///{tmp_path}/absent.db": "no SQLite file",
    }.items():
        with pytest.raises(HtsdlError, match=message) as caught:
            read(source, query="sales" if isinstance(source, str) else None)
        assert "hunter" not in "".join(traceback.format_exception(caught.value))
    assert not list(tmp_path.iterdir())
    with pytest.raises(HtsdlError, match="needs a database"):
        read(pd.DataFrame(), query="sales")


@pytest.mark.parametrize(
    "address", ["127.0.0.1:1/db?user=a@b&password=x", "u:x@y@127.0.0.1/db?options=a@b", "u@127.0.0.1:1?password=x@y"]
)
def test_no_part_of_a_password_is_taken_for_the_host(address):
    assert sqlalchemy.make_url(credentials.escaped(f"postgresql://{address}")).host == "127.0.0.1"


@given(st.text("ab1@:/?#&=,%'\" ", max_size=8))
def test_any_password_is_masked_and_comes_back(middle):
    url = f"postgresql://user:Z{middle}Z@127.0.0.1/db"
    with credentials.holding():
        assert credentials.held(f"data.path={url}") == "data.path=postgresql://user:***@127.0.0.1/db"
        assert credentials.revealed(credentials.masked(url)) == url
    assert "Z@" not in str(os.environ.get("HTSDL_HELD_URLS"))


def test_the_password_reaches_no_file_or_message(postgres, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/erp.yaml").write_text(f"# @package _global_\ndata:\n  path: '{postgres}'\n")
    query, quick = "data.query=SELECT region, store, date, sales\nFROM sales", ["forecaster=naive", "clusterer=none"]
    assert main(["forecast", f"data.path={postgres}", query, *quick]) == 0
    assert main(["predict", "model=runs/forecast", f"data.path={postgres}"]) == 0
    assert main(["forecast", "-m", "--config-dir", "mine", "experiment=erp", *quick, "report=false", "out=runs/m"]) == 0
    assert main(["forecast", postgres]) == main(["forecast", f"path={postgres}"]) == 1
    printed = "".join(capfd.readouterr())
    assert "hunter" not in printed and "the model's query" in printed
    assert "planner:***@" in Path("runs/forecast/config.yaml").read_text()
    files = [path for path in Path("runs").rglob("*") if path.is_file()]
    assert {"report.html", "multirun.yaml", "reading.json"} <= {path.name for path in files}
    assert not [path for path in files if b"hunter" in path.read_bytes()]
