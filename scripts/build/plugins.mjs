// The few places where the bundles must differ from src.
import path from 'node:path';
import MagicString from 'magic-string';
import { manifest, packageFolderOf } from './project.mjs';

/** A plugin that replaces `pattern` in our own code, and keeps the source map right. */
function replacing(name, pattern, replacement) {
  return {
    name,
    transform: {
      filter: { id: /\.ts$/, code: new RegExp(pattern.source) },
      handler(code) {
        const text = new MagicString(code).replace(pattern, replacement);
        return { code: text.toString(), map: text.generateMap({ hires: 'boundary' }) };
      },
    },
  };
}

/** An ES module loads something synchronously with `createRequire`, but a bundler follows only a plain `require()`. */
export function plainRequires() {
  return replacing('plain-requires', /createRequire\(import\.meta\.url\)(?=\()/g, 'require');
}

/** Gives each package that our code loads synchronously a file of its own, which Node reads only when that line runs. */
export function lazyRequires() {
  const call = /createRequire\(import\.meta\.url\)\('(\w[\w./-]+)'\)/g;
  // The file of a CommonJS package has that package's exports as its default export.
  const load = (name) => `((file) => file.default ?? file)(require('./${name.replaceAll('/', '+')}.lazy.cjs'))`;
  return {
    ...replacing('lazy-requires', call, (_, name) => load(name)),
    resolveId: {
      filter: { id: /\.lazy\.cjs$/ },
      async handler(file, importer) {
        const { id } = await this.resolve(path.basename(file, '.lazy.cjs').replaceAll('+', '/'), importer);
        this.emitFile({ type: 'chunk', id, fileName: path.basename(file) });
        return { id: file, external: true };
      },
    },
  };
}

/**
 * Puts the loading of each optional peer directly inside a `try`. That is how esbuild, webpack and Turbopack learn that a
 * package may be absent: they bundle it if it is installed, and otherwise leave the failure to `loadPeer`.
 */
export function optionalPeers(format) {
  const pattern = new RegExp(`(?<!typeof )\\bimport\\('(${Object.keys(manifest.peerDependencies).join('|')})'\\)`, 'g');
  return replacing('optional-peers', pattern, (_, name) => {
    const load =
      format === 'esm'
        ? `return await import('${name}');`
        : `const peer = require('${name}'); return { default: peer, ...peer };`;
    return `(async () => { try { ${load} } catch (error) { return Promise.reject(error); } })()`;
  });
}

/** juice only parses strings. The build of cheerio for browsers does that, without the HTTP client of the one for Node. */
export function slimCheerio() {
  return {
    name: 'slim-cheerio',
    resolveId: {
      filter: { id: /^cheerio$/ },
      async handler(name, importer) {
        const { id } = await this.resolve(name, importer);
        return path.join(packageFolderOf(id), 'dist/browser/index.js');
      },
    },
  };
}

/**
 * Our templates read no files, but two parts of Liquid's file loader trouble users' bundlers: webpack warns of its search
 * through node_modules, and its function `dirname` clashes with a common esbuild banner.
 */
export function quietLiquid() {
  const edits = [
    ['return requireResolve(file);', 'return undefined;'],
    ['function dirname(', 'function folderOf('],
    ['dirname: dirname,', 'dirname: folderOf,'],
  ];
  return {
    name: 'quiet-liquid',
    transform: {
      filter: { id: /liquid\.node\.mjs$/ },
      handler(code) {
        for (const [before, after] of edits) {
          if (!code.includes(before)) this.error(`liquidjs no longer has "${before}". Update this plugin.`);
          code = code.replace(before, after);
        }
        return { code, map: { mappings: '' } };
      },
    },
  };
}

/** Leaves the inlined packages out of the source maps, where their text would double the size of the install. */
export function mapOurCodeOnly() {
  return {
    name: 'map-our-code-only',
    transform: {
      filter: { id: /node_modules/ },
      handler: (code, id) => (packageFolderOf(id) ? { code, map: { mappings: '' } } : null),
    },
  };
}
