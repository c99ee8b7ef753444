// node-redis's client-side cache against the server on PORT. test_clients.py runs this.
'use strict';
const assert = require('node:assert/strict');
const { setTimeout: sleep } = require('node:timers/promises');
const { createClient, createClientPool } = require('redis');

const options = { url: `redis://127.0.0.1:${process.env.PORT}`, RESP: 3 };
const clientSideCache = { ttl: 0, maxEntries: 0 }; // so only the server can make it forget

async function servedGets(writer) {
  const [, calls] = /cmdstat_get:calls=(\d+)/.exec(await writer.info('commandstats'));
  return Number(calls);
}

// An invalidation takes a moment to arrive. If none does, the test times out.
async function becomes(read, expected) {
  while ((await read()) !== expected) await sleep(5);
}

async function check(reader, writer) {
  const get = () => reader.get('k');
  await writer.set('k', 'first');
  assert.equal(await get(), 'first');
  const served = await servedGets(writer);
  for (let i = 0; i < 20; i++) assert.equal(await get(), 'first');
  assert.equal(await servedGets(writer), served);

  await writer.sendCommand(['SNAPSHOT']);
  for (const [change, value] of [
    [['SET', 'k', 'second'], 'second'],
    [['FLUSHALL'], null],
    [['SNAPSHOT', 'RESTORE', 'dump'], 'first'],
    [['PEXPIRE', 'k', '50'], null],
  ]) {
    await writer.sendCommand(change);
    await becomes(get, value);
  }

  await writer.hSet('h', 'f', '1');
  assert.equal(await reader.hGet('h', 'f'), '1');
  await reader.hIncrBy('h', 'f', 1);
  await becomes(() => reader.hGet('h', 'f'), '2');
  await reader.close();
}

(async () => {
  const writer = await createClient(options).connect();
  await check(await createClient({ ...options, clientSideCache }).connect(), writer);
  const pool = createClientPool(options, { clientSideCache });
  await pool.connect();
  await check(pool, writer);
  await writer.set('finished', 'yes');
  await writer.close();
})().catch((error) => {
  console.error(error);
  process.exit(1);
});
