# Build from the repository's root: docker build -f docker/Dockerfile -t firn .
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS build
WORKDIR /src
COPY scripts/setup scripts/setup
RUN scripts/setup build package
COPY . .
RUN make package

FROM ${BASE}
COPY --from=build /src/build/firn_*.deb /tmp/
RUN useradd --system --uid 999 --user-group --home-dir /data firn \
    && apt-get update -qq \
    && apt-get install -qq -y --no-install-recommends /tmp/firn_*.deb \
    && rm -rf /tmp/firn_*.deb /var/lib/apt/lists/* \
    && install -d -o firn -g firn -m 700 /data
COPY docker/entrypoint /usr/local/bin/entrypoint

USER 999
WORKDIR /data
VOLUME /data
EXPOSE 6379
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["firn-server", "--ping", "/tmp/firn.sock"]
ENTRYPOINT ["entrypoint"]
