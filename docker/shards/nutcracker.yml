# A key's shard follows from the names after the addresses, so those must never change.
# start-proxy adds the password at the end.
firn:
  listen: 0.0.0.0:6379
  redis: true
  hash: fnv1a_64
  hash_tag: "{}"
  distribution: ketama
  auto_eject_hosts: false # a shard that is down keeps its keys; they must not move to another
  timeout: 5000
  servers:
    - shard1:6379:1 shard1
    - shard2:6379:1 shard2
    - shard3:6379:1 shard3
