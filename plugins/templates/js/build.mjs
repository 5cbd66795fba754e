// Run by `talkburst plugin build`, with the world and the output file.
import { writeFile } from "node:fs/promises";
import { resolve } from "node:path";
import process from "node:process";
import { componentize } from "@bytecodealliance/componentize-js";

const [worldName, output] = process.argv.slice(2);
const { component } = await componentize({
  sourcePath: resolve("plugin.js"),
  witPath: resolve("wit"),
  worldName,
  disableFeatures: ["random", "stdio", "clocks", "http", "fetch-event"],
});
await writeFile(output, component);
