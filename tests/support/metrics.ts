import assert from "node:assert/strict";
import { Child } from "./child.ts";

export const PROMETHEUS_CLIENT = "/usr/lib/python3/dist-packages/prometheus_client";

const SCRAPE = `
import http.client, json, sys
from prometheus_client.parser import text_string_to_metric_families as parse
server = http.client.HTTPConnection(sys.argv[1])
server.request("GET", "/metrics")
print(json.dumps({
  s.name + "".join(f" {k}={v}" for k, v in s.labels.items()): [s.value, f.type, f.documentation]
  for f in parse(server.getresponse().read().decode()) for s in f.samples
}))`;

/** The values by `NAME LABEL=VALUE...`, as Prometheus's own Python parser reads them. */
export async function scrape(address, start = (command) => new Child(command)) {
  const scraper = start(["/usr/bin/python3", "-c", SCRAPE, address]);
  assert.equal(await scraper.ends(), 0, scraper.stderr);
  return Object.fromEntries(
    Object.entries(JSON.parse(scraper.stdout)).map(([key, [value, type, help]]) => {
      assert.match(key, /^natkit(_[a-z\d]+)+( |$)/);
      assert.deepEqual([type, help !== ""], [/^\w+_total\b/.test(key) ? "counter" : "gauge", true], key);
      return [key, value];
    }),
  );
}
