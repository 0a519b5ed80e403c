// Prints a lock file for an empty project that offers npm the versions of our dependencies that the tests ran on.
// Resolved anew, a check would fail whenever a release is published ahead of its own dependency.
// npm drops each entry that the installed package does not ask for, so a missing dependency still shows.
import { readFileSync } from 'node:fs';

const { lockfileVersion, packages } = JSON.parse(readFileSync('package-lock.json', 'utf8'));
const atRunTime = Object.entries(packages).filter(([path, { dev, devOptional }]) => path && !dev && !devOptional);
console.log(JSON.stringify({ lockfileVersion, packages: { '': {}, ...Object.fromEntries(atRunTime) } }));
