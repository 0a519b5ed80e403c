// Reads CSS declarations, as far as they bear on what a text says: what is hidden, where lines break, and what stands apart.
import { type KeptSpace, type SymbolFont, symbolFontOf } from './characters.js';

/** The properties that we follow. One that is absent was not declared. Lengths are in pixels, and words in lower case. */
export interface Style {
  display?: string;
  visibility?: string;
  isTransparent?: boolean;
  isClippedAway?: boolean;
  isScaledAway?: boolean;
  isIndentedAway?: boolean;
  hidesOverflow?: boolean;
  hasNoFontSize?: boolean;
  isPositioned?: boolean;
  isFloating?: boolean;
  isStruck?: boolean;
  isRaised?: boolean;
  isColumn?: boolean;
  columnCount?: number;
  keptSpace?: KeptSpace;
  /** `false` for an ordinary font. */
  symbolFont?: SymbolFont | false;
  textTransform?: string;
  listStyle?: string;
  left?: number;
  top?: number;
  width?: number;
  height?: number;
  maxWidth?: number;
  maxHeight?: number;
  marginTop?: number;
  marginRight?: number;
  marginBottom?: number;
  marginLeft?: number;
  paddingTop?: number;
  paddingRight?: number;
  paddingBottom?: number;
  paddingLeft?: number;
}

/** Every element's style has all of these in this order, since objects of one shape are much faster to read. */
const PROPERTIES = `display visibility isTransparent isClippedAway isScaledAway isIndentedAway hidesOverflow
  hasNoFontSize isPositioned isFloating isStruck isRaised isColumn columnCount keptSpace symbolFont
  textTransform listStyle left top width height maxWidth maxHeight marginTop marginRight
  marginBottom marginLeft paddingTop paddingRight paddingBottom paddingLeft`.split(/\s+/);

export const NO_STYLE: Style = Object.fromEntries(PROPERTIES.map((name) => [name, undefined]));

/** The declarations of a rule or a `style` attribute, or of several of them together. */
export class Declarations {
  /** What they give an element. */
  readonly style: Style;
  readonly #normal: Style;
  readonly #important: Style;
  #followed: WeakMap<Declarations, Declarations> | undefined;

  constructor(normal: Style, important: Style) {
    this.#normal = normal;
    this.#important = important;
    this.style = { ...NO_STYLE, ...normal, ...important };
  }

  /** These with `later` on top. Many elements match the same rules, so the result is kept. */
  followedBy(later: Declarations): Declarations {
    let both = this.#followed?.get(later);
    if (!both) {
      both = new Declarations({ ...this.#normal, ...later.#normal }, { ...this.#important, ...later.#important });
      (this.#followed ??= new WeakMap()).set(later, both);
    }
    return both;
  }
}

/** The width of the usual email, of which percentages are taken. */
export const PAGE_WIDTH = 600;
/** A position this far to the left or above is off any screen. */
export const OFF_SCREEN = -900;

const PIXELS_PER_UNIT: Record<string, number> = {
  px: 1,
  pt: 4 / 3,
  pc: 16,
  in: 96,
  cm: 37.8,
  mm: 3.78,
  em: 16,
  rem: 16,
  ex: 8,
  ch: 8,
  '%': PAGE_WIDTH / 100,
};

/** `NaN` for what is no length, such as `auto`, so that every comparison with it is false. */
export function pixelsOf(value: string): number {
  const [, number, unit] = /^([+-]?[\d.]{1,20})([a-z]{2,3}|%)?$/.exec(value) ?? [];
  return Number(number) * (PIXELS_PER_UNIT[unit ?? 'px'] ?? Number.NaN);
}

type Reader = (value: string) => Style;

const KEPT_SPACE = new Map<string, KeptSpace>([
  ['normal', 'none'],
  ['nowrap', 'none'],
  ['collapse', 'none'],
  ['initial', 'none'],
  ['pre-line', 'lines'],
  ['preserve-breaks', 'lines'],
  ['pre', 'all'],
  ['pre-wrap', 'all'],
  ['break-spaces', 'all'],
  ['preserve', 'all'],
]);
const LIST_STYLE =
  /(?<![\w-])(?:none|disc|circle|square|decimal(?:-leading-zero)?|(?:lower|upper)-(?:alpha|latin|roman))(?![\w-])/;
/** In the shorthand `font`, the families follow the size and the line height. */
const FONT_SIZE =
  /(?:^| )([\d.]{1,20}(?:[a-z]{2,3}|%)|0|(?:x{1,3}-)?(?:small|medium|large)(?:e?r)?)(?: ?\/ ?\S+)? (.+)/;

const readKeptSpace: Reader = (value) => {
  const keptSpace = value
    .split(' ')
    .map((word) => KEPT_SPACE.get(word))
    .find(Boolean);
  return keptSpace ? { keptSpace } : {};
};
const readDecoration: Reader = (value) => ({ isStruck: value.includes('line-through') });
const readOverflow: Reader = (value) => ({ hidesOverflow: /hidden|clip/.test(value) });
const readDirection: Reader = (value) => ({ isColumn: value.includes('column') });
const readListStyle: Reader = (value) => ({ listStyle: LIST_STYLE.exec(value)?.[0] });

/** The shorthand and the longhands of `margin` or `padding`. */
function sidesOf(box: 'margin' | 'padding'): Record<string, Reader> {
  // At the top and the bottom `auto` is no room at all, and at the sides it is as much as there is.
  const lengths = (value: string): number[] =>
    value.split(' ', 4).map((word) => (/^(?:auto|unset|initial)$/.test(word) ? 0 : pixelsOf(word)));
  const one =
    (side: string): Reader =>
    (value) => ({ [box + side]: lengths(value)[0] });
  const two =
    (start: string, end: string): Reader =>
    (value) => ({ [box + start]: lengths(value)[0], [box + end]: lengths(value).at(-1) });
  return {
    [box]: (value) => {
      const [top, right = top, bottom = top, left = right] = lengths(value);
      return { [`${box}Top`]: top, [`${box}Right`]: right, [`${box}Bottom`]: bottom, [`${box}Left`]: left };
    },
    [`${box}-top`]: one('Top'),
    [`${box}-right`]: one('Right'),
    [`${box}-bottom`]: one('Bottom'),
    [`${box}-left`]: one('Left'),
    [`${box}-block`]: two('Top', 'Bottom'),
    [`${box}-block-start`]: one('Top'),
    [`${box}-block-end`]: one('Bottom'),
    [`${box}-inline`]: two('Left', 'Right'),
    [`${box}-inline-start`]: one('Left'),
    [`${box}-inline-end`]: one('Right'),
  };
}

const READERS = new Map(
  Object.entries<Reader>({
    display: (display) => ({ display }),
    visibility: (visibility) => ({ visibility }),
    opacity: (value) => ({ isTransparent: pixelsOf(value) === 0 }),
    clip: (value) => ({ isClippedAway: /^rect\((?:[01](?:px)?[ ,]{0,2}){4}\)$/.test(value) }),
    'clip-path': (value) => ({ isClippedAway: /^inset\((?:50|100)%\)$/.test(value) }),
    transform: (value) => ({ isScaledAway: /scale[xy]?\(0\)/.test(value) }),
    'text-indent': (value) => ({ isIndentedAway: pixelsOf(value) < OFF_SCREEN }),
    overflow: readOverflow,
    'overflow-y': readOverflow,
    position: (value) => ({ isPositioned: value === 'absolute' || value === 'fixed' }),
    float: (value) => ({ isFloating: value === 'left' || value === 'right' }),
    'text-decoration': readDecoration,
    'text-decoration-line': readDecoration,
    'vertical-align': (value) => ({ isRaised: value === 'super' }),
    'flex-direction': readDirection,
    'flex-flow': readDirection,
    'grid-template-columns': (value) => ({ columnCount: countColumns(value) }),
    'grid-auto-flow': (value) => (value.includes('column') ? { columnCount: Infinity } : {}),
    'white-space': readKeptSpace,
    'white-space-collapse': readKeptSpace,
    'font-family': (value) => ({ symbolFont: symbolFontOf(value) ?? false }),
    'font-size': (value) => ({ hasNoFontSize: pixelsOf(value) === 0 }),
    font: (value) => {
      const [, size, families] = FONT_SIZE.exec(value) ?? [];
      return size ? { hasNoFontSize: pixelsOf(size) === 0, symbolFont: symbolFontOf(families!) ?? false } : {};
    },
    'text-transform': (textTransform) => ({ textTransform }),
    'list-style': readListStyle,
    'list-style-type': readListStyle,
    left: (value) => ({ left: pixelsOf(value) }),
    top: (value) => ({ top: pixelsOf(value) }),
    width: (value) => ({ width: pixelsOf(value) }),
    height: (value) => ({ height: pixelsOf(value) }),
    'max-width': (value) => ({ maxWidth: pixelsOf(value) }),
    'max-height': (value) => ({ maxHeight: pixelsOf(value) }),
    ...sidesOf('margin'),
    ...sidesOf('padding'),
  }),
);

function countColumns(tracks: string): number {
  const listed = tracks.replace(/minmax\([^()]*\)|fit-content\([^()]*\)/g, 'auto').replace(/\[[^[\]]*\]/g, '');
  const repeats = /repeat\( ?([\w-]+) ?,([^()]*)\)/.exec(listed);
  const count = (text: string): number => text.split(' ').filter(Boolean).length;
  if (!repeats) return Math.max(count(listed), 1);
  return (Number(repeats[1]) || Infinity) * Math.max(count(repeats[2]!), 1) + count(listed.replace(repeats[0], ''));
}

const MAX_VALUE_LENGTH = 200;

export function withoutComments(css: string): string {
  return css.includes('/*') ? css.replace(/\/\*.*?(?:\*\/|$)/gs, '') : css;
}

/** Gives `undefined` if nothing in them bears on the text. */
export function readDeclarations(css: string): Declarations | undefined {
  let [normal, important]: (Style | undefined)[] = [];
  for (const declaration of withoutComments(css).toLowerCase().split(';')) {
    const colon = declaration.indexOf(':');
    const read = colon > 0 && READERS.get(declaration.slice(0, colon).trim());
    if (!read) continue;
    const written = declaration.slice(colon + 1, colon + MAX_VALUE_LENGTH);
    const bang = written.indexOf('!');
    const value = (bang < 0 ? written : written.slice(0, bang)).trim().replace(/\s\s+|[^\S ]/g, ' ');
    if (value === '' || value === 'inherit') continue;
    Object.assign(bang < 0 ? (normal ??= {}) : (important ??= {}), read(value));
  }
  return (normal ?? important) && new Declarations(normal ?? {}, important ?? {});
}

/** Remembers what `read` gave. A program sends the same few templates again and again, and each repeats its styles. */
export function remembering<T>(read: (css: string) => T, maxCharacters: number): (css: string) => T {
  const results = new Map<string, { result: T }>();
  let characters = 0;
  return (css) => {
    const known = results.get(css);
    if (known) return known.result;
    if (css.length > maxCharacters) return read(css);
    if ((characters += css.length) > maxCharacters) {
      results.clear();
      characters = css.length;
    }
    // A slice of a string keeps the whole alive, and that is somebody's message. Joining and cutting makes a copy.
    const copy = ` ${css}`.slice(1);
    const result = read(copy);
    results.set(copy, { result });
    return result;
  };
}
