name: Extended tests

on:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    # Not in DOLFINx's image: these checks install its binary wheels, real and complex.
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Install the libraries of Gmsh and VTK
        run: sudo sh docker/prepare.sh
      - run: make test-extended
