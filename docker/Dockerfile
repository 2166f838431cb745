# Build from the repository's root: docker build -f docker/Dockerfile -t dolfinx-mcc .
ARG BASE_IMAGE=dolfinx/dolfinx:v0.11.0
FROM ${BASE_IMAGE}

COPY docker/prepare.sh /tmp/prepare.sh
RUN sh /tmp/prepare.sh

USER 1500:1500
ENV HOME=/home/mcc
COPY --chown=1500:1500 . /home/mcc/dolfinx_mcc
WORKDIR /home/mcc/dolfinx_mcc
RUN make setup

CMD ["make", "demo", "RANKS=2"]
