// node-redis, ioredis and rate-limiter-flexible against the server on PORT. test_clients.py runs this.
'use strict';
const assert = require('node:assert/strict');
const { createClient } = require('redis');
const Redis = require('ioredis');
const { RateLimiterRedis } = require('rate-limiter-flexible');

const port = Number(process.env.PORT);

async function nodeRedis(RESP) {
  const client = await createClient({ url: `redis://default:secret@127.0.0.1:${port}`, RESP }).connect();
  await client.flushAll();
  assert.deepEqual(await client.multi().set('a', '1').incr('a').exec(), ['OK', 2]);
  assert.deepEqual(await client.mGet(['a', 'b']), ['2', null]);
  const keys = [];
  for await (const some of client.scanIterator()) keys.push(some);
  assert.deepEqual(keys.flat(), ['a']);

  const listener = await client.duplicate().connect();
  let hear;
  const heard = new Promise((resolve) => (hear = resolve));
  await listener.subscribe('news', hear);
  await client.publish('news', 'snow');
  assert.equal(await heard, 'snow');
  await listener.close();
  await limits(client, { useRedisPackage: true });
  await client.close();
}

async function ioredis() {
  const client = new Redis({ host: '127.0.0.1', port, password: 'secret', db: 1 });
  client.defineCommand('swap', { numberOfKeys: 1, lua: "return redis.call('getset', KEYS[1], ARGV[1])" });
  assert.deepEqual(await client.pipeline().set('a', 'x').swap('a', 'y').exec(), [[null, 'OK'], [null, 'x']]);
  await limits(client, {});
  await client.select(0);
  await client.set('finished', 'yes');
  await client.quit();
}

async function limits(storeClient, options) {
  const limiter = new RateLimiterRedis({ storeClient, points: 2, duration: 600, ...options });
  assert.equal((await limiter.consume('user')).remainingPoints, 1);
  await limiter.consume('user');
  await assert.rejects(limiter.consume('user'), (refusal) => refusal.msBeforeNext > 0);
}

(async () => {
  await nodeRedis(2);
  await nodeRedis(3);
  await ioredis();
})().catch((error) => {
  console.error(error);
  process.exit(1);
});
