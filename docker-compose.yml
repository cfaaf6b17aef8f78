# A cluster of six nodes, and two spares. docs/docker.md describes it and its variables.
#
# Each node has a fixed address, because Docker would otherwise deal the same addresses out in another order at each
# start. A replica would then copy whichever node has its master's old address, and drop its own keys.

x-node: &node
  image: ${TRIB_REDIS_IMAGE:-redis:7}
  # A master waits up to 10 s for its replicas before it syncs its files and ends.
  stop_grace_period: 30s

services:
  node1:
    <<: *node
    command: redis-server --cluster-enabled yes --appendonly yes --protected-mode no --cluster-announce-hostname node1
    volumes: ["node1:/data"]
    networks: {default: {ipv4_address: "${TRIB_NETWORK:-10.63.79}.101"}}
  node2:
    <<: *node
    command: redis-server --cluster-enabled yes --appendonly yes --protected-mode no --cluster-announce-hostname node2
    volumes: ["node2:/data"]
    networks: {default: {ipv4_address: "${TRIB_NETWORK:-10.63.79}.102"}}
  node3:
    <<: *node
    command: redis-server --cluster-enabled yes --appendonly yes --protected-mode no --cluster-announce-hostname node3
    volumes: ["node3:/data"]
    networks: {default: {ipv4_address: "${TRIB_NETWORK:-10.63.79}.103"}}
  node4:
    <<: *node
    command: redis-server --cluster-enabled yes --appendonly yes --protected-mode no --cluster-announce-hostname node4
    volumes: ["node4:/data"]
    networks: {default: {ipv4_address: "${TRIB_NETWORK:-10.63.79}.104"}}
  node5:
    <<: *node
    command: redis-server --cluster-enabled yes --appendonly yes --protected-mode no --cluster-announce-hostname node5
    volumes: ["node5:/data"]
    networks: {default: {ipv4_address: "${TRIB_NETWORK:-10.63.79}.105"}}
  node6:
    <<: *node
    command: redis-server --cluster-enabled yes --appendonly yes --protected-mode no --cluster-announce-hostname node6
    volumes: ["node6:/data"]
    networks: {default: {ipv4_address: "${TRIB_NETWORK:-10.63.79}.106"}}
  spare1:
    <<: *node
    command: redis-server --cluster-enabled yes --appendonly yes --protected-mode no --cluster-announce-hostname spare1
    volumes: ["spare1:/data"]
    networks: {default: {ipv4_address: "${TRIB_NETWORK:-10.63.79}.107"}}
  spare2:
    <<: *node
    command: redis-server --cluster-enabled yes --appendonly yes --protected-mode no --cluster-announce-hostname spare2
    volumes: ["spare2:/data"]
    networks: {default: {ipv4_address: "${TRIB_NETWORK:-10.63.79}.108"}}

  # Makes the cluster at the first start, mends it at later ones, and ends.
  create:
    build:
      context: .
      args:
        RUST_IMAGE: ${TRIB_RUST_IMAGE:-rust:1.95-bookworm}
        BASE_IMAGE: ${TRIB_BASE_IMAGE:-debian:bookworm-slim}
    command: apply --replicas 1 --yes node1:6379 node2:6379 node3:6379 node4:6379 node5:6379 node6:6379 ${TRIB_MORE_NODES:-}
    depends_on: [node1, node2, node3, node4, node5, node6, spare1, spare2]

networks:
  default:
    ipam:
      config:
        - subnet: ${TRIB_NETWORK:-10.63.79}.0/24

volumes:
  node1:
  node2:
  node3:
  node4:
  node5:
  node6:
  spare1:
  spare2:
