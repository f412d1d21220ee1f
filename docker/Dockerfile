# From the root of the checkout: docker build -f docker/Dockerfile -t seamflow .
ARG BASE=debian:trixie-slim
FROM ${BASE}

# The compiler stays: a new case may need new forms. gmsh loads the GL and X libraries even without a screen.
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      gcc libc6-dev python3-venv libpython3-dev \
      libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1 \
 && rm -rf /var/lib/apt/lists/* \
 && echo 'seamflow:x:1000:1000::/tmp:/bin/bash' >> /etc/passwd \
 && echo 'seamflow:x:1000:' >> /etc/group \
 && install -d -o 1000 -g 1000 /data /var/cache/seamflow \
 && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH

COPY . /src
RUN pip install --no-cache-dir -c /src/constraints.txt /src && rm -rf /src

# Under another --user, /tmp is still a writable home, and the compiled forms can still be read.
USER 1000:1000
ENV HOME=/tmp SEAMFLOW_CACHE_DIR=/var/cache/seamflow
WORKDIR /data
RUN export HOME="$(mktemp -d)" \
 && seamflow darcy_stokes --K 1e-6 --quiet --out "$HOME/serial" \
 && mpiexec -n 2 seamflow darcy_stokes --K 1e-6 --quiet --out "$HOME/parallel" \
 && rm -rf "$HOME" /tmp/seamflow-*

ENTRYPOINT ["seamflow"]
CMD ["--help"]
