# Every target sets up what it needs. Choose the interpreter with: make test PYTHON=python3.13
# and the tests with TESTS=tests/tracer
PYTHON ?= python3
EXTRAS ?= test services
VENV ?= .venv$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2] + sys.abiflags)')
BIN = $(VENV)/bin
PACKAGES = cli confirm infer reports runtime source tracefile tracer
DECLARATIONS = $(shell find infer tracefile tracer -name '*.pxd')
COMPILED = pyproject.toml setup.py tracefile/events.py tracer/protocol.py \
	$(wildcard tracer/probe/*) $(DECLARATIONS) $(DECLARATIONS:.pxd=.py)

.PHONY: demo test dev oldest lint bench schema clean

demo: $(VENV)/.built
	$(BIN)/atomicinfer run -o build/downloads.trace samples/downloads.py
	$(BIN)/atomicinfer run -o build/counter.trace --no-jitter --confirm samples/unlocked/counter.py
	PYTHONPATH=samples/audited $(BIN)/python -m pytest -q samples/audited \
		--atomicinfer-output build/units.trace --atomicinfer-audit units --atomicinfer-confirm

test: $(VENV)/.built $(addprefix $(VENV)/.,$(EXTRAS))
	$(BIN)/python -m pytest -q -n auto -rfEs $(TESTS)

# Puts the oldest versions that pyproject.toml accepts into the environment, until the next `dev`.
oldest: $(VENV)/.built $(VENV)/.test
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' > $(VENV)/.downgraded
	sed 's/>=/==/' $(VENV)/.downgraded > $(VENV)/oldest.txt
	$(BIN)/python -m pip install -q -r $(VENV)/oldest.txt

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy samples setup.py
	$(BIN)/pyright
	PYTHONPATH=build/typed $(BIN)/lint-imports --no-cache

bench: $(VENV)/.built $(VENV)/.bench
	$(BIN)/python benchmarks/audits.py
	$(BIN)/python benchmarks/applications.py
	$(BIN)/python benchmarks/speed.py

schema: $(VENV)/.built
	$(BIN)/python -m atomicinfer.infer.formats.schema > infer/analysis.schema.json

# The folders install under one package, and editors and checkers need to see them that way.
dev: $(VENV)/.built $(VENV)/.test $(VENV)/.services $(VENV)/.lint
	@[ ! -e $(VENV)/.downgraded ] || { $(BIN)/python -m pip install -qU -r $(VENV)/.downgraded && rm $(VENV)/.downgraded; }
	@[ $(VENV) = .venv ] || [ -e .venv -a ! -L .venv ] || ln -sfn $(VENV) .venv
	@rm -rf build/typed && mkdir -p build/typed/atomicinfer
	@cd build/typed/atomicinfer && ln -s $(addprefix ../../../,$(PACKAGES) api/*.py api/py.typed) .

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.built: $(COMPILED) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

# An extra's requirements alone: installing the project again would compile it again.
$(VENV)/.test $(VENV)/.services $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["$*"], sep="\n")' > $@.txt
	$(BIN)/python -m pip install -q -r $@.txt
	@touch $@

clean:
	rm -rf build dist *.egg-info .venv*
	find $(PACKAGES) -name '*.so' -delete
