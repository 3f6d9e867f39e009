# With --build-arg BASE=<an image that has Firedrake 2026.10 or later>, the long build is skipped.
ARG BASE=debian:12
FROM ${BASE}
USER root
ENV AET_HOME=/opt/aet/environment

# PETSc and Firedrake: the slow layer, which only these four files invalidate.
COPY scripts/install scripts/environment.sh scripts/recipe.sh scripts/find_firedrake.py /opt/aet/scripts/
RUN /opt/aet/scripts/install --firedrake-only && rm -rf /var/lib/apt/lists/* /root/.cache

# The gmsh wheel loads these libraries, which a Firedrake image may lack.
COPY scripts/requirements.txt /opt/aet/scripts/
RUN apt-get update \
    && apt-get install -y --no-install-recommends libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1 \
    && /opt/aet/scripts/install \
    && rm -rf /var/lib/apt/lists/* /root/.cache \
    && useradd --non-unique --uid 1000 --create-home aet \
    && install -d -o aet /data

COPY run /opt/aet/
COPY scripts/bin /opt/aet/scripts/bin
COPY aet_firedrake /opt/aet/aet_firedrake
COPY demos /opt/aet/demos

# Compiled kernels go where any user can write, so that --user works too.
ENV FIREDRAKE_CACHE_DIR=/tmp/aet-cache XDG_CACHE_HOME=/tmp/aet-cache MPLCONFIGDIR=/tmp/aet-cache/matplotlib
USER aet
WORKDIR /data
ENTRYPOINT ["/opt/aet/run"]
CMD ["aet", "--help"]
