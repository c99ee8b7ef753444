ARG BASE=debian:bookworm-slim
FROM ${BASE}
RUN useradd --system --uid 999 --user-group --home-dir /data sentinel \
    && apt-get update -qq \
    && apt-get install -qq -y --no-install-recommends redis-sentinel \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o sentinel -g sentinel -m 700 /data
COPY sentinel.conf /etc/initial-sentinel.conf
COPY start-sentinel /usr/local/bin/start-sentinel
# COPY keeps the modes that the umask gave the checkout.
RUN chmod a+rX /etc/initial-sentinel.conf /usr/local/bin/start-sentinel
USER 999
WORKDIR /data
VOLUME /data
ENTRYPOINT ["start-sentinel", "/etc/initial-sentinel.conf", "/data/sentinel.conf"]
