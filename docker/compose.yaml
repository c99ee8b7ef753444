# FIRN_PASSWORD=... docker compose -f docker/compose.yaml up
services:
  firn:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      FIRN_PASSWORD: ${FIRN_PASSWORD:?set a password}
    ports:
      - 127.0.0.1:6379:6379
    volumes:
      - data:/data
    stop_grace_period: 5m
    restart: unless-stopped

volumes:
  data:
