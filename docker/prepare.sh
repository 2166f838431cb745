#!/bin/sh
# The steps that need root: a compiler, the libraries of Gmsh and of off-screen VTK, and a user.
set -eu
export DEBIAN_FRONTEND=noninteractive
apt-get update
apt-get install --yes --no-install-recommends \
    ca-certificates gcc libc6-dev make python3-dev python3-venv \
    libegl1 libgl1 libgl1-mesa-dri libglu1-mesa libosmesa6 \
    libfontconfig1 libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1
rm -rf /var/lib/apt/lists/*
useradd --create-home --uid 1500 --user-group mcc
