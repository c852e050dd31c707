# Every target first sets up Firedrake and this package; see docs/installation.md.
RUN = scripts/environment.sh
PYTEST = $(RUN) python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-all lint wheel install

demo:
	$(RUN) python demos/glss_cassini.py $(FLAGS)

test:
	$(PYTEST) -m "not slow" $(FLAGS)

test-slow:
	$(PYTEST) -m slow $(FLAGS)

test-all: test test-slow

lint:
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

wheel:
	$(RUN) scripts/check_wheel.sh

install:
	$(RUN) tumor-firedrake --version
