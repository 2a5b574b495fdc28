PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
VENV ?= .venv
OLDEST := .venv-oldest
PIP = $(VENV)/bin/python -m pip install --quiet --disable-pip-version-check

# A sourced ROS 2 is used as it is. Its compiled cv_bridge needs the NumPy that it came with.
ifdef ROS_DISTRO
VENV_OPTIONS := --system-site-packages
PINS ?= numpy==$(shell $(PYTHON) -c "import numpy; print(numpy.__version__)")
endif

.PHONY: demo ros test lint test-oldest

demo: $(VENV)/.installed
	$(VENV)/bin/eqf demo

ros: $(VENV)/.ros

lint: $(VENV)/.tools
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

test: $(VENV)/.ros lint
	-$(VENV)/bin/eqf compile
	$(VENV)/bin/python -m pytest --require-ros -n 2 --dist loadgroup

# What ROS 2 Humble has on Ubuntu 22.04.
test-oldest:
	$(MAKE) $(OLDEST)/.tools $(OLDEST)/.ros VENV=$(OLDEST) PYTHON=$(OLDEST_PYTHON) \
	    PINS="numpy==1.21.5 scipy==1.8.0 opencv-python-headless==4.5.4.60"
	$(OLDEST)/bin/python -m pytest --require-ros -n 2 --dist loadgroup

$(VENV)/.installed: setup.py
	$(PYTHON) -m venv $(VENV_OPTIONS) $(VENV)
	touch $(VENV)/COLCON_IGNORE
	$(PIP) --editable . $(PINS)
	touch $@

$(VENV)/.tools: $(VENV)/.installed
	$(PIP) --editable ".[test]" $(PINS)
	touch $@

$(VENV)/.ros: $(VENV)/.installed tools/install_ros.py
ifndef ROS_DISTRO
	$(VENV)/bin/python tools/install_ros.py
endif
	touch $@
