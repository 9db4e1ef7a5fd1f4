# Build from the repository's root:
#   docker build -f infra/Dockerfile -t rollwatch:cpu .
#   docker build -f infra/Dockerfile -t rollwatch:cuda --build-arg FLAVOUR=cuda .
#   docker build -f infra/Dockerfile -t rollwatch:cu126 --build-arg FLAVOUR=cu126 .
#   docker build -f infra/Dockerfile -t rollwatch:airflow --target airflow .
#   docker build -f infra/Dockerfile -t rollwatch:mlflow --target mlflow .

FROM python:3.11-slim-bookworm AS base
# LightGBM needs OpenMP.
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 10001 --create-home --home-dir /var/lib/rollwatch rollwatch
ENV PATH=/opt/rollwatch/bin:$PATH \
    PIP_NO_CACHE_DIR=1 \
    PYTHONUNBUFFERED=1

FROM base AS environment
WORKDIR /build
COPY constraints.txt ./
RUN python -m venv /opt/rollwatch

FROM environment AS build
# With cuda, PyPI's build of PyTorch brings CUDA 13, and the node the driver. Any other flavour
# names one of PyTorch's own builds: cu126 is for drivers before 580, and cards before Turing.
ARG FLAVOUR=cpu
# An empty TORCH_INDEX leaves the choice of index to pip's own settings, for a mirror.
ARG TORCH_INDEX=https://download.pytorch.org/whl/$FLAVOUR
RUN case "$FLAVOUR" in \
      cuda) pip install -c constraints.txt torch ;; \
      cpu|cu[0-9]*) pip install --no-deps ${TORCH_INDEX:+--index-url $TORCH_INDEX} -c constraints.txt torch ;; \
      *) echo "FLAVOUR must be cpu, cuda or a build such as cu126" >&2; exit 1 ;; \
    esac \
    && case "$FLAVOUR" in cu[0-9]*) pip show torch | grep -q "^Version: .*+$FLAVOUR" \
      || { echo "The index has no $FLAVOUR build of torch: set TORCH_INDEX" >&2; exit 1; } ;; esac
COPY pyproject.toml README.md ./
COPY src src
RUN pip install -c constraints.txt ".[dask,kfp,postgres,s3]" && pip check

FROM build AS build-airflow
RUN pip install -c constraints.txt ".[airflow]" && pip check

FROM environment AS build-mlflow
# MLflow's server and UI, at the version of the client that rollwatch uses.
RUN pip install "$(sed -n 's/^mlflow[-_]skinny==/mlflow==/p' constraints.txt)" \
    boto3 "psycopg[binary]"

FROM base AS runtime
# All that is written goes to the home or to /tmp, so the rest can be mounted read-only.
ENV HOME=/var/lib/rollwatch \
    ROLLWATCH_HOME=/var/lib/rollwatch/home \
    NUMBA_CACHE_DIR=/var/lib/rollwatch/.cache/numba
# Where GKE mounts the GPU's driver.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64
# For each version's record: --build-arg COMMIT=$(git rev-parse HEAD)
ARG COMMIT=
ENV ROLLWATCH_COMMIT=$COMMIT
# rollwatch reads the rollwatch.toml that is mounted here.
WORKDIR /etc/rollwatch
USER 10001:10001

FROM runtime AS mlflow
COPY --from=build-mlflow /opt/rollwatch /opt/rollwatch
ENV MLFLOW_DISABLE_TELEMETRY=true \
    MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false
WORKDIR /var/lib/rollwatch
EXPOSE 5000
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import urllib.request as web; web.urlopen('http://127.0.0.1:5000/health', timeout=5)"]
ENTRYPOINT ["mlflow"]
CMD ["server", "--host", "0.0.0.0", "--port", "5000", "--workers", "1"]

FROM runtime AS airflow
COPY --from=build-airflow /opt/rollwatch /opt/rollwatch
COPY components /opt/orchestration/components
COPY pipelines /opt/orchestration/pipelines
COPY dags /opt/orchestration/dags
ENV PYTHONPATH=/opt/orchestration \
    AIRFLOW_HOME=/var/lib/rollwatch/airflow \
    AIRFLOW__CORE__DAGS_FOLDER=/opt/orchestration/dags \
    AIRFLOW__CORE__LOAD_EXAMPLES=False
EXPOSE 8080
ENTRYPOINT ["airflow"]
CMD ["api-server", "--host", "0.0.0.0", "--port", "8080"]

# The service, and every step of the Kubeflow pipeline.
FROM runtime AS rollwatch
COPY --from=build /opt/rollwatch /opt/rollwatch
EXPOSE 8000
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import urllib.request as web; web.urlopen('http://127.0.0.1:8000/readyz', timeout=5)"]
ENTRYPOINT ["rollwatch"]
CMD ["serve", "--host", "0.0.0.0", "--port", "8000"]
