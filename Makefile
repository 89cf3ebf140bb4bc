PYTHON := .venv/bin/python

.PHONY: setup demo test test-slow lint test-newest test-oldest test-qgis-newest docs zip check-zip

setup:
	@scripts/setup

demo: setup
	@scripts/demo

test: setup
	$(PYTHON) -m pytest --numprocesses 2 --dist loadfile -m "not slow" $(TEST_OPTIONS)

# The long tests that need QGIS, such as the commands of the manual.
test-slow: setup
	$(PYTHON) -m pytest --numprocesses 2 -m slow tests/algorithms tests/end_to_end

lint: setup
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	cd build/plugins && ../../$(PYTHON) -m mypy --config-file ../../pyproject.toml -p fw_species
	$(PYTHON) scripts/build_reference.py --check

# The core as pip installs it, without QGIS, on the newest numpy, scipy and scikit-learn.
test-newest: setup
	rm -rf build/lib
	/usr/bin/python3 -m venv --clear build/newest
	build/newest/bin/python -m pip install --quiet --disable-pip-version-check "numpy>=2" ".[figures]" pytest
	build/newest/bin/pytest -m "not slow" tests/core

# All of the core, slow tests too, on Python 3.9 with the oldest libraries, the integers of Windows and the stacks of macOS.
test-oldest: setup
	scripts/test_oldest

# The algorithms in the QGIS of Debian testing. It needs root and 2.5 GB, so CI leaves it out.
test-qgis-newest:
	scripts/test_qgis_newest

docs: setup
	$(PYTHON) scripts/build_reference.py

zip:
	python3 scripts/build_zip.py $(ZIP_OPTIONS)

check-zip: setup
	rm -rf build/zip
	$(PYTHON) scripts/build_zip.py --folder build/zip
	$(PYTHON) scripts/check_zip.py build/zip/*.zip
