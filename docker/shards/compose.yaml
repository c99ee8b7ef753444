# Three shards behind twemproxy: FIRN_PASSWORD=... docker compose -f docker/shards/compose.yaml up
x-shard: &shard
  build:
    context: ../..
    dockerfile: docker/Dockerfile
  environment:
    FIRN_PASSWORD: ${FIRN_PASSWORD:?set a password}
  stop_grace_period: 5m
  restart: unless-stopped

services:
  # twemproxy looks its servers up once, so each keeps a fixed address.
  shard1:
    <<: *shard
    volumes: [data1:/data]
    networks: {default: {ipv4_address: 172.29.79.11}}
  shard2:
    <<: *shard
    volumes: [data2:/data]
    networks: {default: {ipv4_address: 172.29.79.12}}
  shard3:
    <<: *shard
    volumes: [data3:/data]
    networks: {default: {ipv4_address: 172.29.79.13}}
  proxy:
    build: .
    environment:
      FIRN_PASSWORD: ${FIRN_PASSWORD:?set a password}
    ports:
      - 127.0.0.1:6379:6379
    depends_on:
      shard1: {condition: service_healthy}
      shard2: {condition: service_healthy}
      shard3: {condition: service_healthy}
    restart: unless-stopped

networks:
  default:
    ipam:
      config:
        - subnet: 172.29.79.0/24

volumes:
  data1:
  data2:
  data3:
