// The Node twin of service.py, which explains the arguments.
const http = require("node:http");
const { setTimeout: sleep } = require("node:timers/promises");

const pairs = process.argv.slice(2).map((word) => word.split("="));
const knobs = Object.fromEntries(pairs.map(([key, value]) => [key, Number(value)]));
const agent = new http.Agent({ keepAlive: true });
const kept = [];

const age = () => process.uptime();
const keep = (megabytes) => kept.push(Buffer.alloc(Math.round(megabytes * 2 ** 20), 1));
const cachedShare = () => Math.min(age() / knobs.load_s, 1);
const coldness = () => Math.min(Math.max(5 - (4 * age()) / knobs.cold_s, 0), 1);
const hasBegun = () => age() > knobs.late_s;
const normal = () =>
  Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random());

function work(rounds) {
  for (let round = 0; round < Math.round(rounds); round++) {
    const items = Array.from({ length: 12 }, (_, id) => ({ id, price: Math.random() }));
    JSON.parse(JSON.stringify(items.sort((a, b) => a.price - b.price)));
  }
}

function callUpstream() {
  return new Promise((done) => {
    const address = { host: "127.0.0.1", port: knobs.upstream, agent };
    const request = http.get(address, (reply) => done(reply.resume().statusCode === 200));
    request.on("error", () => done(false));
  });
}

async function answer(wait, fail, rounds) {
  if (age() > knobs.hang_s) await new Promise(() => {});
  work(rounds);
  wait *= knobs.wait_ms * Math.exp(0.4 * normal());
  wait *= 1 + knobs.cold_wait * coldness();
  if (hasBegun() && Math.random() < knobs.late_share) wait *= knobs.late_factor;
  if (Math.random() < knobs.slow_share) wait *= knobs.slow_factor;
  if (Math.random() > cachedShare()) wait *= knobs.miss_factor;
  await sleep(wait);
  if (knobs.upstream && Math.random() < knobs.call_share && !(await callUpstream())) return 502;
  fail += knobs.cold_fail * coldness();
  return Math.random() < fail + knobs.fail * (age() > knobs.fail_s) ? 500 : 200;
}

async function main() {
  keep(knobs.ballast_mb);
  await sleep(1000 * knobs.delay_s);
  const server = http.createServer({ keepAliveTimeout: 0 }, async (request, reply) => {
    const status = await answer(...request.url.split("/").slice(1).map(Number));
    reply.writeHead(status, { "Content-Length": 0 }).end();
  });
  server.listen(knobs.port, "127.0.0.1");
  let loaded = 0;
  let last = age();
  while (age() < knobs.crash_s) {
    await sleep(50);
    const [share, passed] = [cachedShare(), age() - last];
    const grown = 6 * (share - loaded) + knobs.leak_mb * passed * hasBegun();
    if (grown) keep(grown);
    [loaded, last] = [share, age()];
    const burn = knobs.burn * hasBegun() + knobs.cold_burn * coldness();
    while (age() < last + burn * passed);
  }
  process.exit(1);
}

main();
