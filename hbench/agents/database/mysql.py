"""MySQL or MariaDB. Each episode has a database of its own, and a user who can see nothing else."""

import os
import re
import secrets
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qs, unquote, urlsplit

from hbench._extras import install_command
from hbench._secrets import register_secret, scrub
from hbench.agents.database.engine import (
    SHOWN_CHARACTERS,
    Database,
    DatabaseTable,
    over_time,
    quoted,
    reading_back,
    shown,
)
from hbench.errors import InputError

_NAME = re.compile(r"hbench_[0-9a-f]{16}")
_CLIENT_ERRORS = range(2000, 3000)  # the connection's own, not a verdict on a statement
_OWN_TIMEOUT_S = 60
_OFFERS_TLS = 1 << 11
_encryption: "dict[Server, dict[str, Any]]" = {}  # as each server's first connection settled it


@dataclass(frozen=True)
class Server:
    url: str
    password_env: str | None
    shared_user: bool  # the model's statements run as the URL's user

    def connect(self, **changes: Any) -> Any:
        try:
            import pymysql
        except ImportError:
            raise InputError(f"dataset.url needs PyMySQL. Install it: {install_command('mysql')}") from None
        options = {"charset": "utf8mb4", "autocommit": True, "read_timeout": _OWN_TIMEOUT_S}
        connection = pymysql.connect(**self._address() | options | _encryption.get(self, {}) | changes)
        # Left to itself, the driver reads every certificate authority anew for each connection.
        encrypted = connection.ssl and connection.server_capabilities & _OFFERS_TLS
        _encryption[self] = {"ssl": connection.ctx} if encrypted else {"ssl_disabled": True}
        return connection

    def prepare(self) -> str:
        """Try what an episode does, and drop what killed runs left behind. Returns the server's version."""
        try:
            with closing(self.connect()) as connection:
                version = _query(connection, "SELECT VERSION()")[0][0]
                for (name,) in _query(connection, "SHOW DATABASES"):
                    if _NAME.fullmatch(name) and _query(connection, "SELECT GET_LOCK(%s, 0)", name)[0][0]:
                        _drop(connection, name, self.shared_user)
                        _query(connection, "SELECT RELEASE_LOCK(%s)", name)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"Cannot use the database server at dataset.url ({_message(error)}). "
                "Start it, and check the address, the user and dataset.password_env."
            ) from None
        try:
            with closing(MySQL(self, _OWN_TIMEOUT_S)) as trial:
                trial.open(DatabaseTable("trial", ("a",), ()))
        except Exception as error:
            remedy = ". Or give the model all its rights: dataset.unsafe_run_as_that_user=true"
            raise InputError(
                f"The user in dataset.url cannot set up an episode ({_message(error)}). It needs all rights "
                f"on `hbench\\_%`.* with GRANT OPTION, and CREATE USER{remedy * (not self.shared_user)}."
            ) from None
        return str(version)

    def _address(self) -> dict[str, Any]:
        try:
            address = urlsplit(self.url)
            port = address.port or 3306
            socket = parse_qs(address.query).get("unix_socket", [None])[0]
            usable = address.scheme.partition("+")[0] in ("mysql", "mariadb") and (address.hostname or socket)
        except ValueError:
            usable = False
        if not usable:
            raise InputError("dataset.url is no database address. Write it as mysql://USER@HOST:PORT.")
        if self.password_env and self.password_env not in os.environ:
            raise InputError("The variable that dataset.password_env names is not set. Export the password.")
        password = os.environ[self.password_env] if self.password_env else unquote(address.password or "")
        register_secret(password)
        user = unquote(address.username or "root")
        return {
            "host": address.hostname,
            "port": port,
            "unix_socket": socket,
            "user": user,
            "password": password,
        }


class MySQL(Database):
    def __init__(self, server: Server, timeout_s: float) -> None:
        self._server, self._timeout_s = server, timeout_s
        self._name = f"hbench_{secrets.token_hex(8)}"
        self._login: dict[str, str] = {}
        self._owner: Any = None
        self._player: Any = None
        self._stopped = False

    def open(self, table: DatabaseTable) -> None:
        owner = self._owner = self._server.connect()
        # The lock ends with the connection, which is how a later run knows what was left behind.
        _query(owner, "SELECT GET_LOCK(%s, 0)", self._name)
        _query(owner, f"CREATE DATABASE {self._name} CHARACTER SET utf8mb4")
        owner.select_db(self._name)
        columns = ", ".join(f"{quoted(name)} TEXT" for name in table.columns)
        _query(owner, f"CREATE TABLE {quoted(table.name)} ({columns})")
        if table.rows:
            values = ", ".join(map(owner.escape, table.rows))
            _query(owner, f"INSERT INTO {quoted(table.name)} VALUES {values}")
        if not self._server.shared_user:
            # A server's password policy may ask for each kind of character.
            self._login = {"user": self._name, "password": f"{secrets.token_hex(16)}-Aa1"}
            account = _account(owner, self._name)
            _query(owner, f"CREATE USER {account} IDENTIFIED BY {owner.escape(self._login['password'])}")
            pattern = quoted(self._name.replace("_", r"\_"))
            _query(owner, f"GRANT ALL ON {pattern}.* TO {account}")
        self._connect_player()

    def execute(self, statement: str) -> str:
        from pymysql import MySQLError
        from pymysql.cursors import SSCursor

        if not self._player.open:
            self._connect_player()
        self._stopped = False
        try:
            with self._time_limit():
                with self._player.cursor(SSCursor) as cursor:
                    cursor.execute(statement.encode(errors="replace").decode())
                    text = shown(cursor.fetchall_unbuffered())
                self._player.commit()
        except MySQLError as error:
            if _is_lost(error):
                _query(self._owner, "SELECT 1")  # raises if it is the server that has gone
            text = _message(error)[:SHOWN_CHARACTERS]
        return over_time(self._timeout_s) if self._stopped else text

    def rows(self, table: DatabaseTable) -> list[Sequence[Any]] | None:
        from pymysql import MySQLError

        # As the episode's user: the table may by now be a view, and must not run with the owner's rights.
        self._close_player()
        if (self._name,) not in _query(self._owner, "SHOW DATABASES"):
            return None
        self._connect_player()
        try:
            with self._time_limit():
                return _query(self._player, reading_back(table))
        except MySQLError as error:
            if _is_lost(error):
                raise
            return None

    def interrupt(self) -> None:
        self._stopped = True
        # An account may stop its own statements without further rights.
        with suppress(Exception), closing(self._server.connect(**self._login)) as connection:
            _query(connection, f"KILL QUERY {self._player.thread_id()}")

    def close(self) -> None:
        self._close_player()
        if self._owner is not None:
            # What cannot be dropped now is dropped by the next run.
            with suppress(Exception), closing(self._owner):
                _drop(self._owner, self._name, self._server.shared_user)

    @contextmanager
    def _time_limit(self) -> Iterator[None]:
        timer = threading.Timer(self._timeout_s, self.interrupt)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()

    def _connect_player(self) -> None:
        timeout_s = self._timeout_s + _OWN_TIMEOUT_S
        self._player = self._server.connect(database=self._name, read_timeout=timeout_s, **self._login)

    def _close_player(self) -> None:
        if self._player is not None and self._player.open:
            self._player.close()


def _query(connection: Any, statement: str, *values: str) -> list[Sequence[Any]]:
    with connection.cursor() as cursor:
        cursor.execute(statement, values or None)
        return list(cursor.fetchall())


def _account(connection: Any, name: str) -> str:
    """An account for the host that we connect from, whose anonymous user would outrank '%'."""
    host = _query(connection, "SELECT USER()")[0][0].rpartition("@")[2]
    return f"{connection.escape(name)}@{connection.escape(host)}"


def _drop(connection: Any, name: str, shared_user: bool) -> None:
    try:
        if not shared_user:
            _query(connection, f"DROP USER IF EXISTS {_account(connection, name)}")
    finally:
        _query(connection, f"DROP DATABASE IF EXISTS {name}")


def _is_lost(error: Exception) -> bool:
    return not error.args or error.args[0] == 0 or error.args[0] in _CLIENT_ERRORS


def _message(error: Exception) -> str:
    return scrub(": ".join(map(str, error.args)) or repr(error))
