// Makes the calls that it reads from standard input, as JSON, through the official
// client, and writes the result or the error of each.
import { json } from "node:stream/consumers";
import { Client, Receiver } from "@upstash/qstash";

const { config, calls } = await json(process.stdin);
const results = [];
for (const { method, request } of calls) {
  // Dev mode would start a server of the package's own in place of the one under test.
  const options = { ...config, devMode: false, retry: false };
  try {
    let peer = method === "verify" ? new Receiver(options) : new Client(options);
    const [name, part] = method.split(".").reverse();
    if (part) {
      peer = part.startsWith("queue:") ? peer.queue({ queueName: part.slice(6) }) : peer[part];
    }
    results.push({ value: await peer[name](request ?? undefined) });
  } catch (error) {
    results.push({ error: error.message, status: error.status });
  }
}
process.stdout.write(JSON.stringify(results));
