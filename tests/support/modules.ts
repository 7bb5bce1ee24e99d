// What the fuzz and soak commands share: a folder of files, narrowed by the arguments.
import { readdirSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import process from "node:process";
import { pathToFileURL } from "node:url";
import { ROOT } from "./cli.ts";

export const modulesIn = (folder) =>
  readdirSync(resolve(ROOT, folder)).filter((file) => file.endsWith(".ts")).map((file) =>
    basename(file, ".ts")
  )
    .sort();

function refuse(message) {
  console.error(message);
  process.exit(2);
}

/** The items that the files list as `exported`, renamed FILE/NAME. `wanted` holds such names, or files'. */
export async function chosenModules(folder, exported, wanted) {
  const files = modulesIn(folder);
  const chosen = [];
  for (const name of wanted.length > 0 ? wanted : files) {
    const [file] = name.split("/");
    if (!files.includes(file)) refuse(`There is no "${file}". There are: ${files.join(", ")}.`);
    const module = await import(pathToFileURL(join(resolve(ROOT, folder), `${file}.ts`)).href);
    const all = module[exported].map((item) => ({ ...item, name: `${file}/${item.name}` }));
    const matching = all.filter((item) => name === file || name === item.name);
    if (matching.length === 0) {
      refuse(`There is no "${name}". There are: ${all.map((item) => item.name).join(", ")}.`);
    }
    chosen.push(...matching);
  }
  return chosen;
}

export function wholeNumber(flags, name) {
  return /^[1-9]\d*$/.test(flags[name])
    ? Number(flags[name])
    : refuse(`--${name} takes a whole number above 0.`);
}
