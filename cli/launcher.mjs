#!/usr/bin/env node
import { basename } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { findBun, handOver } from "./find_bun.mjs";

const main = fileURLToPath(new URL("./main.ts", import.meta.url));
handOver(findBun(), [main, ...process.argv.slice(2)], { NATKIT_INVOKED_AS: basename(process.argv[1]) });
