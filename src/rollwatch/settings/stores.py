"""Where state is kept. Each store lives under the home unless it is given an address."""

from rollwatch.settings.base import Section


class StoreSettings(Section):
    """Where state is kept. Each store lives under the home unless it is given an address."""

    lake: str | None = None
    """The Parquet lake: a folder or an `s3://` address."""
    snapshots: str | None = None
    """The DVC remote that holds the lake's snapshots: a folder or an `s3://` address."""
    cache: str | None = None
    """The feature cache: a folder or an `s3://` address."""
    artifacts: str | None = None
    """Bundles and reports: a folder or an `s3://` address."""
    database: str | None = None
    """A SQLAlchemy address, such as `postgresql+psycopg://user@host/rollwatch`."""
    registry: str | None = None
    """MLflow's tracking address: a database or an `http(s)://` server."""
    s3_endpoint: str | None = None
    """The address of an S3 server other than AWS. Keys come from the usual `AWS_*` variables."""
    dask_scheduler: str | None = None
    """A Dask scheduler to featurize and replay on, in place of local threads."""
