BIN := .venv/bin
# Pictures go to files, so no target needs a screen.
export MPLBACKEND := Agg
# For example: make paper RANKS=2
RANKS ?= 1
MPIRUN = $(firstword $(wildcard $(BIN)/mpirun) mpirun)
RUN = $(if $(filter 1,$(RANKS)),,$(MPIRUN) -n $(RANKS)) $(BIN)/python

.PHONY: demo setup test test-slow test-extended test-complex test-lowest lint docs paper bench regression fuzz check-install

demo: setup
	$(RUN) demos/demo_mbb_beam.py

setup: .venv/ready

.venv/ready: pyproject.toml constraints.txt scripts/setup.sh scripts/install_mpi_first.sh scripts/mpi_first.py
	@sh scripts/setup.sh

test: setup
	$(BIN)/python -m pytest --numprocesses auto --dist worksteal -m "not slow and not extended"

test-slow: setup
	$(BIN)/python -m pytest --numprocesses auto --dist worksteal -m "slow and not extended"

# All that CI leaves out.
test-extended: setup check-install test-complex
	$(BIN)/python -m pytest --numprocesses auto --dist worksteal -m extended

# The complex build of DOLFINx gets an environment of its own.
test-complex: .venv-complex/ready
	.venv-complex/bin/python -m pytest --numprocesses auto --dist worksteal tests/spaces
	.venv-complex/bin/python demos/demo_complex_lens.py

.venv-complex/ready: .venv/ready scripts/setup_complex.sh
	@sh scripts/setup_complex.sh

test-lowest: setup
	sh scripts/test_lowest.sh

lint: setup
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

# For a quick build, with the demos on coarse meshes: make docs SMALL=1
docs: setup
	SMALL=$(SMALL) $(BIN)/python -m sphinx --fail-on-warning --quiet docs build/site
	@echo "The site is build/site/index.html"

paper: setup
	$(RUN) demos/demo_paper_1d.py
	$(RUN) demos/demo_paper_2d.py

bench: setup
	$(BIN)/python -m benchmarks $(ONLY)

regression: setup
	$(BIN)/python -m benchmarks.regression $(if $(ACCEPT),accept)

fuzz: setup
	$(BIN)/python -m tests.generator scalar 0 1100
	$(BIN)/python -m tests.generator general 0 1100
	$(BIN)/python -m tests.generator large 0 400
	$(BIN)/python -m tests.generator indefinite 0 400
	$(BIN)/python -m tests.generator condensed 0 400
	$(BIN)/python -m tests.generator limited 0 1000
	$(BIN)/python -m tests.generator featured 0 500
	$(BIN)/python -m tests.generator mixed 0 600
	$(BIN)/python -m tests.generator energies 0 600
	$(BIN)/python -m tests.generator ruled 0 300
	$(BIN)/python -m tests.generator modal 0 200
	$(BIN)/python -m tests.generator continuum 0 200
	$(BIN)/python -m tests.generator spaces 0 900
	$(MPIRUN) -n 2 $(BIN)/python -m tests.generator spaces 900 100

check-install: setup
	sh scripts/check_install.sh
