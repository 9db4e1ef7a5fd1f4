"""What comes out the same for every test is built once in each worker, by the product's own code.

Processes that tests start build it all themselves.
"""

import shutil
import time
from functools import cache

import pytest


@pytest.fixture(scope="session", autouse=True)
def _routes_built_once():
    """FastAPI takes most of a second to build an app's routes, which hold none of its state.

    They do hold its `dependency_overrides`, so tests cannot use those.
    """
    from fastapi import APIRouter

    add, built = APIRouter.add_api_route, {}

    def add_once(router, path, endpoint, **options):
        is_of_an_app = router.dependency_overrides_provider is not None
        key = path, endpoint, frozenset(options.get("methods") or ())
        if is_of_an_app and key in built:
            router.routes.append(built[key])
            return
        add(router, path, endpoint, **options)
        if is_of_an_app:
            built[key] = router.routes[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(APIRouter, "add_api_route", add_once)
        yield


@pytest.fixture(scope="session", autouse=True)
def _empty_database_migrated_once():
    """Only a new SQLite file gets the copy. Older schemas and PostgreSQL are really migrated."""
    from rollwatch.store import database

    upgrade, statements = database.upgrade, []

    def upgrade_once(connection):
        run = connection.exec_driver_sql
        if connection.dialect.name != "sqlite" or run("SELECT 1 FROM sqlite_master").first():
            upgrade(connection)
        elif statements:
            for statement in statements:
                run(statement)
            # Migrations note when they ran.
            run("UPDATE milestones SET at = ?", (time.time(),))
        else:
            upgrade(connection)
            _begin, *dump, _commit = connection.connection.dbapi_connection.iterdump()
            statements[:] = dump

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(database, "upgrade", upgrade_once)
        yield


@pytest.fixture(scope="session", autouse=True)
def _mlflow_tables_built_once(tmp_path_factory):
    from filelock import FileLock

    from rollwatch.core.files import atomic_file
    from rollwatch.registry import tracking

    create = tracking._create_whole

    @cache
    def empty():
        create(file := tmp_path_factory.mktemp("mlflow") / "mlflow.db")
        return file

    def copy(file):
        with FileLock(file.with_name(f".{file.name}.lock")):
            if not file.exists():
                with atomic_file(file) as scratch:
                    shutil.copyfile(empty(), scratch)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tracking, "_create_whole", copy)
        yield
