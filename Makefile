# Every target first sets up Firedrake and this package; see scripts/environment.sh.
RUN = scripts/environment.sh

.PHONY: demo test lint wheel install

demo:
	$(RUN) python demos/glss_cassini.py $(FLAGS)

test:
	$(RUN) $(if $(FLAGS),python -m pytest $(FLAGS),scripts/run_tests.sh)

lint:
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

wheel:
	$(RUN) scripts/check_wheel.sh

install:
	$(RUN) tumor-firedrake --version
