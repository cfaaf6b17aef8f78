# Six nodes, which the service "create" makes a cluster of, and two spares for add-node.
version: "3.9"

x-node: &node
  image: redis:7
  command: ["redis-server", "--cluster-enabled", "yes", "--appendonly", "yes"]
  healthcheck:
    test: ["CMD", "redis-cli", "ping"]
    interval: 1s
    retries: 30

x-ready: &ready
  condition: service_healthy

services:
  node1: *node
  node2: *node
  node3: *node
  node4: *node
  node5: *node
  node6: *node
  spare1: *node
  spare2: *node

  create:
    build: .
    command: create --replicas 1 --yes node1:6379 node2:6379 node3:6379 node4:6379 node5:6379 node6:6379
    depends_on:
      node1: *ready
      node2: *ready
      node3: *ready
      node4: *ready
      node5: *ready
      node6: *ready
