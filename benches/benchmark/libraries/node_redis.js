// @ts-check
// An application on node-redis with its default settings. ../libraries.rs says how it is run.

const { setTimeout: sleep } = require("node:timers/promises");
const { createCluster } = require("redis");

/** @typedef {(cluster: ReturnType<typeof createCluster>, tag: string) => Promise<unknown>} Request */

const SCRIPT = "redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[2])";
const PAUSE_MILLISECONDS = 1;

/** @type {Request} */
const transaction = (cluster, tag) => cluster.multi().incr(`${tag}a`).incr(`${tag}b`).exec();

/** @type {Request} */
const script = (cluster, tag) => cluster.eval(SCRIPT, { keys: [`${tag}a`, `${tag}b`] });

/** @type {Request} */
const readWithMiss = (cluster, tag) => cluster.mGet([`${tag}a`, `${tag}b`, `${tag}absent`]);

/**
 * @template T
 * @param {T[]} choices
 * @returns {T}
 */
const anyOf = (choices) => choices[Math.floor(Math.random() * choices.length)];

/**
 * @param {string[]} words
 * @returns {Promise<void>}
 */
async function main([host, port, ...tags]) {
  let isStopped = false;
  process.on("SIGINT", () => (isStopped = true));
  const cluster = createCluster({ rootNodes: [{ url: `redis://${host}:${port}` }] });
  await cluster.connect();
  console.log("ready");
  let requests = 0;
  while (!isStopped) {
    const request = anyOf([transaction, script, readWithMiss]);
    await request(cluster, anyOf(tags)).catch((error) => console.log(`error in ${request.name}: ${error}`));
    requests += 1;
    await sleep(PAUSE_MILLISECONDS);
  }
  console.log(String(requests));
  await cluster.disconnect();
}

main(process.argv.slice(2));
