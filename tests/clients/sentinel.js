// ioredis counts on whichever server the Sentinels on PORTS name, until it is killed. test_deployments.py runs this.
'use strict';
const { setTimeout: sleep } = require('node:timers/promises');
const Redis = require('ioredis');

const client = new Redis({
  sentinels: process.env.PORTS.split(' ').map((port) => ({ host: 'localhost', port: Number(port) })),
  name: 'firn',
  password: 'secret',
  sentinelPassword: 'secret',
});
client.on('error', (error) => console.error(error.message)); // it reconnects by itself

(async () => {
  for (;;) {
    await client.incr('ioredis');
    await sleep(5);
  }
})().catch((error) => {
  console.error(error);
  process.exit(1);
});
