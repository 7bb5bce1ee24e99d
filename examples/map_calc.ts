// An abuse desk's question: which subscriber had this address and port?
import { readFileSync } from "node:fs";
import { createMapDomain, NatkitError, parseMapRules } from "natkit";

const file = new URL("map_rules.csv", import.meta.url);
const domain = createMapDomain(await parseMapRules(readFileSync(file), "map_rules.csv"));

for (const report of ["192.0.2.18:1232", "198.51.100.7:50000", "203.0.113.9:443", "192.0.2.18:80"]) {
  try {
    console.log(report.padEnd(20), domain.lookup(report).prefix);
  } catch (error) {
    if (!(error instanceof NatkitError)) throw error;
    console.log(report.padEnd(20), error.message);
  }
}
