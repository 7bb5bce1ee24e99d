// Bun's runtimes for other systems. They come from npm, since Bun's own download may be out of reach.
import { execFileSync } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

export const PLATFORMS = [
  "linux-x64",
  "linux-arm64",
  "darwin-x64",
  "darwin-arm64",
  "windows-x64",
  "windows-arm64",
];

/** Fetches the runtime that the lock file pins, and removes it once `use` is done with its path. */
export async function withRuntimeFor(
  platform: string,
  use: (runtime: string) => Promise<void>,
): Promise<void> {
  const name = `@oven/bun-${platform.replace("arm64", "aarch64")}`;
  const pinned = JSON.parse(readFileSync("package-lock.json", "utf8")).packages[`node_modules/${name}`];
  const cwd = mkdtempSync(join(tmpdir(), "natkit-runtime-"));
  try {
    const packed = execFileSync("npm", ["pack", "--json", `${name}@${pinned.version}`], {
      cwd,
      encoding: "utf8",
    });
    const [{ filename, integrity }] = Object.values<Record<string, string>>(JSON.parse(packed));
    if (integrity !== pinned.integrity) throw new Error(`${name} is not what package-lock.json pins`);
    execFileSync("tar", ["-xzf", filename], { cwd });
    const bin = join(cwd, "package", "bin");
    await use(join(bin, readdirSync(bin).filter((file) => /^bun(\.exe)?$/.test(file))[0]));
  } finally {
    rmSync(cwd, { recursive: true, force: true });
  }
}
