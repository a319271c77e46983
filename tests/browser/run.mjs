// Usage: node run.mjs MODULE PARTICLES [simd128]
// PARTICLES is what `native-particles` printed on a 64-bit machine.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

const [path, particles, vectors] = process.argv.slice(2);
// It is given no imports, so it needs nothing that a browser lacks.
const { exports } = (await WebAssembly.instantiate(readFileSync(path))).instance;
assert.equal(Boolean(exports.has_vectors()), vectors === "simd128");

for (const [name, error, tolerance] of [
  ["filters in f64", exports.double_error(), 1e-12],
  ["a filter in f32", exports.single_error(), 1e-5],
  ["autodiff", exports.autodiff_error(), 1e-14],
  ["a smoother", exports.smoother_error(), 1e-13],
  ["a fit", exports.fit_error(), 1e-5],
  ["the same particles", Math.abs(exports.particles() - Number(particles)), 1e-8],
]) {
  console.log(`${name}: off by ${error.toExponential(0)}`);
  assert.ok(error <= tolerance, `${name} may be off by only ${tolerance}`);
}
