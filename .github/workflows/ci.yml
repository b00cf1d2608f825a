name: CI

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
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13"]
    # The image runs as root, so .ci/run can install Chromium for the tests of the report.
    container: python:${{ matrix.python }}
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
