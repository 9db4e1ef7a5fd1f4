PYTHON ?= python3
BIN := .venv/bin
PY := $(BIN)/python
INSTALL := $(PY) -m pip install --quiet --disable-pip-version-check -c constraints.txt
CPU_WHEELS := https://download.pytorch.org/whl/cpu
# What `make demo` needs, and that plus everything for the tests and orchestrators.
PLAIN := .venv/.installed
FULL := .venv/.installed-with-extras
QUICK := tests/core tests/settings tests/labels tests/store/test_recording.py tests/sources/files \
	tests/decision/test_harm.py tests/decision/test_session.py tests/service/deployments/test_life.py

.PHONY: demo test quick docs lint install reference check-installs benchmarks airflow check-image \
	kubeflow-compile kubeflow-local kubeflow-submit kubeflow-schedule

demo: $(PLAIN)
	$(BIN)/rollwatch demo $(ARGS)

# Tests that share a server are in one file, so each file goes to one worker. Many wait for a
# server or a clock, so it takes three workers to keep two cores busy.
test: $(FULL)
	$(PY) -m pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

quick: $(FULL)
	$(BIN)/ruff check .
	$(PY) -m pytest -q -n 2 $(QUICK)

docs: $(FULL)
	$(BIN)/mkdocs build

lint: $(FULL)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

install: $(FULL)

reference: $(FULL)
	$(PY) -m docs.generate_reference
	$(PY) -m tests.releases.surface
	$(BIN)/rollwatch dvc init --config params.toml

check-installs: $(FULL)
	$(PY) -m tests.releases.check_installs

benchmarks: $(FULL)
	$(PY) -m benchmarks $(ARGS)

airflow: $(FULL)
	$(PY) -m infra.local_airflow $(ARGS)

kubeflow-compile kubeflow-local kubeflow-submit kubeflow-schedule: kubeflow-%: $(FULL)
	$(PY) -m pipelines $* $(ARGS)

check-image: $(FULL)
	$(PY) -m infra.check_image $(ARGS)

$(PY):
	$(PYTHON) -m venv .venv
	@# On Linux, PyPI's PyTorch brings gigabytes of CUDA. It is the fallback, and a mirror's choice.
	@if [ "$$(uname)" = Linux ] && ! command -v nvidia-smi >/dev/null \
		&& ! $(PY) -m pip config list | grep -q 'index'; then \
		$(INSTALL) --no-deps --retries 1 --index-url $(CPU_WHEELS) torch \
		|| echo "Taking PyTorch from PyPI instead."; fi

$(PLAIN): pyproject.toml constraints.txt | $(PY)
	@echo "Installing rollwatch into .venv. The first time takes a few minutes."
	$(INSTALL) -e .
	@touch $@

$(FULL): pyproject.toml constraints.txt | $(PY)
	@echo "Installing rollwatch and its extras into .venv. The first time takes a few minutes."
	$(INSTALL) -e '.[airflow,kfp,s3,postgres,dask,dev]'
	@touch $@ $(PLAIN)
