# `make help` lists the targets. Everything is installed into .venv on first use.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DBA ?= $(BIN)/dba
OUT ?= results
TABLES := lp qp ufl qufl randqp randsdp

QUICK_FLAG = $(if $(filter-out 0,$(QUICK)),--quick)
FETCH = $(DBA) fetch $(QUICK_FLAG) $(if $(FROM),--from "$(FROM)")

.PHONY: help install demo test lint tables paper bench conic cblib energy integer clean $(TABLES)

help:
	@echo "make demo      solve the farmer's problem with 343 scenarios"
	@echo "make test      run the tests; those on public data need DBA_DATA"
	@echo "make lint      run ruff and mypy"
	@echo "make install   set up $(BIN)/dba"
	@echo "make lp        the paper's table of stochastic LPs"
	@echo "make qp        the paper's table of stochastic QPs"
	@echo "make ufl       the paper's tables of facility location"
	@echo "make qufl      the paper's table of quadratic facility location"
	@echo "make randqp    the paper's table of random QPs"
	@echo "make randsdp   the paper's table of random SDPs"
	@echo "make tables    all six, as CSV, LaTeX and Markdown in $(OUT)/"
	@echo "make paper     all six with the paper's own iteration, linear solvers and stopping test, in $(OUT)/paper/"
	@echo "make bench     dba against general solvers and decomposition codes, on the speed, planning and power sets"
	@echo "make conic     dba against Clarabel and SCS, on two-stage conic programs and SDPLIB's trusses"
	@echo "make energy    dba against PIQP and HiGHS, on models of GenX, Tulipa, Sienna and SpineOpt"
	@echo "make cblib     dba against Clarabel, on models of CBLIB"
	@echo "make integer   dba --integer against HiGHS and SCIP's Benders"
	@echo "make clean     remove $(VENV)"
	@echo
	@echo "QUICK=1        a part of the table that takes about a minute; the same as make lp-quick"
	@echo "FROM=folder    fetch the instances from a copy"
	@echo "OPTIONS='...'  more options, such as --resume, --plain or --time-limit 600"

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.extra-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

install: $(VENV)/.installed

demo: install
	$(DBA) solve datasets/samples/farmer_343.smps

# At most four workers, since a large instance takes 1 GiB.
test: $(VENV)/.extra-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(TABLES): install
	@mkdir -p $(OUT)
	$(FETCH) $@
	$(DBA) batch $@ $(QUICK_FLAG) --layout paper --csv $(OUT)/$@.csv --latex $(OUT)/$@.tex --markdown $(OUT)/$@.md $(OPTIONS)

tables:
	$(MAKE) --keep-going --jobs=1 $(TABLES)

paper:
	$(MAKE) tables OUT=$(OUT)/paper OPTIONS='--plain --strategy paper --stop paper $(OPTIONS)'

bench: $(VENV)/.extra-bench
	@mkdir -p $(OUT)
	$(FETCH) speed planning power
	$(DBA) bench speed $(QUICK_FLAG) --race --csv $(OUT)/bench.csv --latex $(OUT)/bench.tex --markdown $(OUT)/bench.md $(OPTIONS)
	$(DBA) bench planning $(QUICK_FLAG) --race --csv $(OUT)/planning.csv --latex $(OUT)/planning.tex --markdown $(OUT)/planning.md $(OPTIONS)
	$(DBA) bench power $(QUICK_FLAG) --race --csv $(OUT)/power.csv --latex $(OUT)/power.tex --markdown $(OUT)/power.md $(OPTIONS)

conic cblib: $(VENV)/.extra-bench
	@mkdir -p $(OUT)
	$(FETCH) $@
	$(DBA) bench $@ $(QUICK_FLAG) --race --peers clarabel,scs --csv $(OUT)/$@.csv --latex $(OUT)/$@.tex --markdown $(OUT)/$@.md $(OPTIONS)

energy: $(VENV)/.extra-bench
	@mkdir -p $(OUT)
	$(FETCH) $@
	$(DBA) bench $@ $(QUICK_FLAG) --race --peers piqp,highs-simplex,highs-ipm,highs-hipo \
		--csv $(OUT)/$@.csv --latex $(OUT)/$@.tex --markdown $(OUT)/$@.md $(OPTIONS)

integer: install
	@mkdir -p $(OUT)
	$(FETCH) $@
	$(DBA) bench $@ $(QUICK_FLAG) --race --peers highs-mip,scip-benders --layout paper \
		--csv $(OUT)/$@.csv --latex $(OUT)/$@.tex --markdown $(OUT)/$@.md $(OPTIONS)

%-quick:
	$(MAKE) $* QUICK=1

clean:
	rm -rf $(VENV)
