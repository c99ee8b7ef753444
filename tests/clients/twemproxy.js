// node-redis and ioredis through the proxy on PORT, with the options in docs/sharding.md. test_deployments.py runs this.
'use strict';
const assert = require('node:assert/strict');
const { createClient } = require('redis');
const Redis = require('ioredis');

const port = Number(process.env.PORT);
const keysOf = (prefix) => Array.from({ length: 100 }, (_, i) => `${prefix}:${i * 7919}`);

async function nodeRedis() {
  const client = createClient({ url: `redis://:secret@127.0.0.1:${port}`, RESP: 2, disableClientInfo: true });
  await client.connect();
  const keys = keysOf('node-redis');
  await Promise.all(keys.map((key) => client.set(key, key)));
  assert.deepEqual(await client.mGet(keys), keys);
  await client.close();
}

async function ioredis() {
  const client = new Redis({
    host: '127.0.0.1', port, password: 'secret', protocol: 2, disableClientInfo: true, enableReadyCheck: false,
  });
  const keys = keysOf('ioredis');
  await client.pipeline(keys.map((key) => ['set', key, key])).exec();
  assert.deepEqual(await client.mget(keys), keys);
  client.disconnect();
}

nodeRedis().then(ioredis).catch((error) => {
  console.error(error);
  process.exit(1);
});
