"""Starts Airflow with the rollwatch DAGs, and the service, on 127.0.0.1. Ctrl-C stops both.

`airflow standalone` would open its log servers on every interface. Any AIRFLOW__* variable that
is already set is kept, apart from those that say where to listen.
"""

import argparse
import json
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

from rollwatch.errors import RollwatchError, UnavailableError
from rollwatch.settings import Settings, load_settings

ROOT = Path(__file__).resolve().parents[1]
AIRFLOW = (sys.executable, "-m", "airflow")
ROLLWATCH = (sys.executable, "-m", "rollwatch")
PASSWORDS = "simple_auth_manager_passwords.json.generated"
STOP_SECONDS = 20


def environment(home: Path, port: int, settings: Settings, config: Path | None) -> dict[str, str]:
    address = f"http://127.0.0.1:{port}"
    defaults = {
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "dags"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "False",
        "AIRFLOW__CORE__PARALLELISM": "2",
        "AIRFLOW__DAG_PROCESSOR__PARSING_PROCESSES": "1",
    }
    return {
        **defaults,
        **os.environ,
        **({"ROLLWATCH_CONFIG": str(config.absolute())} if config else {}),
        "ROLLWATCH_HOME": str(settings.home),
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__API__HOST": "127.0.0.1",
        "AIRFLOW__API__PORT": str(port),
        "AIRFLOW__API__BASE_URL": address,
        "AIRFLOW__CORE__EXECUTION_API_SERVER_URL": f"{address}/execution/",
    }


def service_defaults(settings: Settings, port: int) -> dict[str, str]:
    """Points the links and the check after a promotion at the service, unless they are set."""
    address, variables = f"http://127.0.0.1:{port}", {}
    if not settings.service.public_url:
        variables["ROLLWATCH_SERVICE__PUBLIC_URL"] = address
    if "service_urls" not in settings.orchestration.model_fields_set:
        variables["ROLLWATCH_ORCHESTRATION__SERVICE_URLS"] = json.dumps([address])
    return variables


def _stop(process: subprocess.Popen[bytes]) -> None:
    with suppress(subprocess.TimeoutExpired):
        process.terminate()
        process.wait(STOP_SECONDS)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _answers(port: int) -> bool:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        direct.open(f"http://127.0.0.1:{port}/api/v2/version", timeout=10).close()
    except OSError:
        return False
    return True


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def serve(home: Path, port: int, variables: dict[str, str], service_port: int | None) -> None:
    """Runs the parts until one of them ends, or this process is interrupted."""
    if not _is_free(port):
        raise UnavailableError(f"port {port} is taken; name another with --port")
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    with ExitStack() as stack:

        def start(*words: str, program: tuple[str, ...] = AIRFLOW) -> subprocess.Popen[bytes]:
            with (home / f"{words[0]}.log").open("ab") as log:
                process = subprocess.Popen(
                    [*program, *words],
                    env=variables,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            stack.callback(_stop, process)
            return process

        print("Preparing Airflow's database", file=sys.stderr)
        if start("db", "migrate").wait():
            raise UnavailableError(f"Airflow's database cannot be prepared; see {home}/db.log")
        running: dict[str, subprocess.Popen[bytes]] = {}

        def pause() -> None:
            time.sleep(0.5)
            for name, process in running.items():
                if process.poll() is not None:
                    raise UnavailableError(f"{name} has ended; see {home}/{name}.log")

        if service_port:
            running["serve"] = start("serve", "--port", str(service_port), program=ROLLWATCH)
        running.update({name: start(name) for name in ("api-server", "dag-processor")})
        # A task that starts before the API server does would fail.
        while not _answers(port):
            pause()
        running |= {name: start(name, "--skip-serve-logs") for name in ("scheduler", "triggerer")}
        if service_port:
            print(f"The service and its console are at http://127.0.0.1:{service_port}.")
        print(f"Airflow is at http://127.0.0.1:{port}. Ctrl-C stops it.")
        print(f"Sign in as admin, with the password in {home / PASSWORDS}", flush=True)
        while True:
            pause()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8080)
    parser.add_argument("--service-port", type=int, default=8000, help="0 starts no service")
    parser.add_argument("--airflow-home", type=Path, default=Path(".airflow"))
    parser.add_argument("--home", type=Path, help="where rollwatch keeps its state")
    parser.add_argument("--config", type=Path, help="rollwatch's settings file")
    args = parser.parse_args()
    for stop in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    try:
        home, settings = args.airflow_home.absolute(), load_settings(args.config, args.home)
        if not settings.orchestration.sources and not settings.prometheus.url:
            print("Neither orchestration.sources nor prometheus.url is set", file=sys.stderr)
        variables, own = environment(home, args.port, settings, args.config), args.service_port
        if own and not _is_free(own):
            print(
                f"Port {own} is taken, so no service is started (--service-port)", file=sys.stderr
            )
            own = None
        serve(home, args.port, variables | (service_defaults(settings, own) if own else {}), own)
    except RollwatchError as error:
        print(f"airflow: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        pass
    return 0


if __name__ == "__main__":
    sys.exit(main())
