"""An application on redis-py with its default settings. ../libraries.rs says how it is run."""

import random
import signal
import sys
import threading
import time

from redis.cluster import RedisCluster
from redis.exceptions import RedisClusterException, RedisError

SCRIPT = "redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[2])"
PAUSE_SECONDS = 0.001


def transaction(cluster: RedisCluster, tag: str) -> None:
    with cluster.pipeline(transaction=True) as pipeline:
        pipeline.incr(f"{tag}a").incr(f"{tag}b").execute()


def script(cluster: RedisCluster, tag: str) -> None:
    cluster.eval(SCRIPT, 2, f"{tag}a", f"{tag}b")


def read_with_miss(cluster: RedisCluster, tag: str) -> None:
    cluster.mget(f"{tag}a", f"{tag}b", f"{tag}absent")


def main(host: str, port: str, *tags: str) -> None:
    stop = threading.Event()
    signal.signal(signal.SIGINT, lambda *_: stop.set())
    cluster = RedisCluster(host=host, port=int(port))
    print("ready", flush=True)
    requests = 0
    while not stop.is_set():
        request = random.choice((transaction, script, read_with_miss))
        try:
            request(cluster, random.choice(tags))
        except (RedisError, RedisClusterException) as error:
            print(f"error in {request.__name__}: {error!r}")
        requests += 1
        time.sleep(PAUSE_SECONDS)
    print(requests)


if __name__ == "__main__":
    main(*sys.argv[1:])
