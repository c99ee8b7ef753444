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
    && apt-get install -qq -y --no-install-recommends /tmp/firn_*.deb redis-tools \
    && rm -rf /tmp/firn_*.deb /var/lib/apt/lists/* \
    && install -d -o firn -g firn -m 700 /data
COPY docker/entrypoint docker/firn-server /usr/local/bin/
# COPY keeps the modes that the umask gave the checkout. The links are where Redis's and Valkey's images and
# packages have their programs.
RUN chmod 755 /usr/local/bin/entrypoint /usr/local/bin/firn-server \
    && for folder in /usr/bin /usr/local/bin; do \
        ln -s /usr/local/bin/firn-server $folder/redis-server \
        && ln -s /usr/local/bin/firn-server $folder/valkey-server \
        && ln -s /usr/bin/redis-cli $folder/valkey-cli || exit; \
    done \
    && ln -s /usr/bin/redis-cli /usr/local/bin/redis-cli

USER 999
WORKDIR /data
VOLUME /data
EXPOSE 6379
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["firn-server", "--ping", "/tmp/firn.sock"]
ENTRYPOINT ["entrypoint"]
