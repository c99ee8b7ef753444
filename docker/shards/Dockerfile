ARG BASE=debian:bookworm-slim
FROM ${BASE}
RUN apt-get update -qq \
    && apt-get install -qq -y --no-install-recommends nutcracker \
    && rm -rf /var/lib/apt/lists/*
COPY nutcracker.yml /etc/nutcracker/nutcracker.yml
COPY start-proxy /usr/local/bin/start-proxy
# COPY keeps the modes that the umask gave the checkout.
RUN chmod -R a+rX /etc/nutcracker /usr/local/bin/start-proxy
USER nobody
EXPOSE 6379
ENTRYPOINT ["start-proxy", "/etc/nutcracker/nutcracker.yml"]
