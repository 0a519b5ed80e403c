// Bundles ENTRY into FOLDER. A warning is a failure too, unless it is about an optional peer that is not installed.
const path = require('node:path');

const [webpack, entry, folder] = process.argv.slice(2);
const { peerDependencies } = require('postwire/package.json');
const isAboutPeer = ({ message }) =>
  Object.keys(peerDependencies).some((name) => message.includes(`resolve '${name}'`));

require(webpack)(
  {
    entry: path.resolve(entry),
    target: 'node',
    mode: 'production',
    optimization: { minimize: false },
    output: { path: folder, filename: 'main.cjs' },
  },
  (error, stats) => {
    if (error) throw error;
    const { errors, warnings } = stats.toJson('errors-warnings');
    for (const { moduleName, message } of [...errors, ...warnings.filter((warning) => !isAboutPeer(warning))]) {
      console.error(`${moduleName}: ${message}`);
      process.exitCode = 1;
    }
  },
);
