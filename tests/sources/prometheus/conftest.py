import pytest

from tests.support import cluster
from tests.support.prometheus_fixtures import prometheus_server


@pytest.fixture(scope="session")
def cluster_url(tmp_path_factory):
    """A real Prometheus that holds the past of `tests.support.cluster`."""
    with prometheus_server(tmp_path_factory.mktemp("cluster"), cluster.openmetrics()) as url:
        yield url
