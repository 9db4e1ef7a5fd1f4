"""What comes out the same for every test is built once in each worker, by the product's own code.

Processes that tests start build it all themselves.
"""

import os
import shutil
import time
from functools import cache

import pytest

from tests.support import workers


@pytest.fixture(scope="session", autouse=True)
def workers_folder(tmp_path_factory):
    """The one folder that all workers of this run see."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(workers.FOLDER, str(folder))
        yield folder


@pytest.fixture(scope="session", autouse=True)
def _baselines_kept():
    """The product keeps them by their content. This is room for all of the trained home's."""
    from rollwatch.core import derived
    from rollwatch.core.cache import Cache

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(derived, "DERIVED", Cache(5e8))
        yield


@pytest.fixture(scope="session")
def _console_loads_its_judge_once():
    """It does so by a replay, which each service with a lake would wait for as it stops."""
    from rollwatch.service.console import preload

    load, loaded = preload._load_judge, []

    def load_once(stores, lake):
        if not loaded:
            loaded.append(load(stores, lake))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(preload, "_load_judge", load_once)
        yield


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
