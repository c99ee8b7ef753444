# A primary, two replicas and three Sentinels: FIRN_PASSWORD=... docker compose -f docker/sentinel/compose.yaml up
x-member: &member
  # Docker's DNS forgets a container that has stopped, and Sentinel stalls on a name that does not resolve, just
  # when it should fail over. So each has a fixed address, which is in the others' /etc/hosts.
  extra_hosts:
    firn1: 172.29.80.11
    firn2: 172.29.80.12
    firn3: 172.29.80.13
    sentinel1: 172.29.80.21
    sentinel2: 172.29.80.22
    sentinel3: 172.29.80.23
  restart: unless-stopped

x-password: &password
  FIRN_PASSWORD: ${FIRN_PASSWORD:?set a password}

# The role is in /data/firn.conf, where Sentinel has it rewritten. A --replicaof flag would undo that at each start.
x-server: &server
  <<: *member
  build:
    context: ../..
    dockerfile: docker/Dockerfile
  entrypoint:
    - entrypoint
    - /data/firn.conf
    - --masterauth
    - ${FIRN_PASSWORD:?set a password}
    - --min-sync-replicas
    - ${FIRN_MIN_SYNC_REPLICAS:-0}
  stop_grace_period: 5m

x-sentinel: &sentinel
  <<: *member
  build: .
  environment: *password

# Sentinel tells a client a name and a port, so each member has a port of its own, which is the same on the host.
services:
  firn1:
    <<: *server
    command: --port 6379 --replica-announce-ip firn1
    environment: {<<: *password, FIRN_INITIAL_CONFIG: "# This server began as the primary."}
    ports: ["127.0.0.1:6379:6379"]
    volumes: [firn1:/data]
    networks: {default: {ipv4_address: 172.29.80.11}}
  firn2:
    <<: *server
    command: --port 6380 --replica-announce-ip firn2
    environment: {<<: *password, FIRN_INITIAL_CONFIG: replicaof firn1 6379}
    ports: ["127.0.0.1:6380:6380"]
    volumes: [firn2:/data]
    networks: {default: {ipv4_address: 172.29.80.12}}
  firn3:
    <<: *server
    command: --port 6381 --replica-announce-ip firn3
    environment: {<<: *password, FIRN_INITIAL_CONFIG: replicaof firn1 6379}
    ports: ["127.0.0.1:6381:6381"]
    volumes: [firn3:/data]
    networks: {default: {ipv4_address: 172.29.80.13}}
  sentinel1:
    <<: *sentinel
    command: --port 26379 --sentinel announce-ip sentinel1
    ports: ["127.0.0.1:26379:26379"]
    volumes: [sentinel1:/data]
    networks: {default: {ipv4_address: 172.29.80.21}}
  sentinel2:
    <<: *sentinel
    command: --port 26380 --sentinel announce-ip sentinel2
    ports: ["127.0.0.1:26380:26380"]
    volumes: [sentinel2:/data]
    networks: {default: {ipv4_address: 172.29.80.22}}
  sentinel3:
    <<: *sentinel
    command: --port 26381 --sentinel announce-ip sentinel3
    ports: ["127.0.0.1:26381:26381"]
    volumes: [sentinel3:/data]
    networks: {default: {ipv4_address: 172.29.80.23}}

networks:
  default:
    name: firn
    ipam:
      config:
        - subnet: 172.29.80.0/24
          ip_range: 172.29.80.128/25 # for containers that join, so that none takes a stopped member's address

volumes:
  firn1:
  firn2:
  firn3:
  sentinel1:
  sentinel2:
  sentinel3:
