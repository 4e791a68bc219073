# `make image` builds this. The base is named in full, as Podman and buildah assume no registry.
ARG BASE=docker.io/library/debian:12-slim
FROM ${BASE}

# The usual first user's id, so that a mounted folder is writable. Others pass --user to docker run.
ARG USER_ID=1000
COPY docker/install.sh /opt/fdrom/source/docker/install.sh
RUN /opt/fdrom/source/docker/install.sh system && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --non-unique --uid "${USER_ID}" fdrom && mkdir /data && chown -R fdrom /opt/fdrom /data

USER fdrom
ENV FDROM_CACHE=/opt/fdrom/stack \
    FDROM_EXTRAS=ipopt,irksome,paraview \
    PIP_NO_CACHE_DIR=1
# The slow stack has a layer of its own, which a change to fdrom leaves in the cache.
RUN /opt/fdrom/source/docker/install.sh stack

COPY --chown=fdrom . /opt/fdrom/source
# A user given by --user must read the source, which keeps the checkout's modes, and may install a plugin.
RUN /opt/fdrom/source/docker/install.sh env /opt/fdrom/venv \
    && chmod -R a+rX /opt/fdrom/source && chmod -R a+rwX /opt/fdrom/venv

# Any user may write to these caches, so that --user works. They travel, so their kernels must run on any processor.
# An engine may forbid one rank to read another's memory, so Open MPI copies through shared memory instead.
ENV PATH=/opt/fdrom/venv/bin:${PATH} \
    FDROM_PORTABLE=1 \
    USER=fdrom \
    HOME=/opt/fdrom/cache \
    OMP_NUM_THREADS=1 \
    OMPI_MCA_btl_vader_single_copy_mechanism=none \
    XDG_CACHE_HOME=/opt/fdrom/cache \
    PYOP2_CACHE_DIR=/opt/fdrom/cache/pyop2 \
    FIREDRAKE_TSFC_KERNEL_CACHE_DIR=/opt/fdrom/cache/tsfc \
    MPLCONFIGDIR=/opt/fdrom/cache/matplotlib
RUN mkdir -p "${HOME}" && fdrom run airfoil --out /opt/fdrom/demo && rm -r /opt/fdrom/demo && chmod -R a+rwX /opt/fdrom/cache

WORKDIR /data
ENTRYPOINT ["fdrom"]
CMD ["--help"]
