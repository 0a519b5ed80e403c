import { readTask, report } from '../task.mjs';

const { name } = readTask();
const start = performance.now();
await import(name);
report({ ms: performance.now() - start });
