name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: make lint test
        env:
          PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu # The build for CUDA would fill the runner's disk.
