PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install servers run test test-quick lint ui bench lock

install: $(INSTALLED)

# torch goes first and alone, so that pip takes a CPU build where one is on offer.
$(INSTALLED): pyproject.toml requirements.lock
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint requirements.lock torch
	$(BIN)/pip install --quiet --constraint requirements.lock --editable '.[dev]'
	$(BIN)/pip install --quiet --no-deps bfcl-eval==2026.3.23  # only its simulated systems are used
	$(BIN)/python -m compileall -q hbench  # pip compiles all but an editable package
	touch $@

# llama.cpp, Ollama and a small model for the tests, in the user's cache folder. Needs micromamba.
servers: install
	$(BIN)/python -m tests.support.engines

run: install
	$(BIN)/python -m hbench $(ARGS)

test: install
	$(BIN)/pytest --numprocesses auto --dist loadfile $(ARGS)

test-quick: install
	$(BIN)/pytest --quick --numprocesses auto --dist worksteal --quiet -rfE $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

ui: install
	$(BIN)/python -m hbench ui $(ARGS)

bench: install
	$(BIN)/python -m bench $(ARGS)

# Records the versions in .venv, less what depends on the machine's build of torch.
lock:
	$(BIN)/pip list --format freeze --exclude-editable --exclude pip \
		| grep -viE '^(nvidia-|cuda-|triton)' | sed 's/+.*//' > requirements.lock
