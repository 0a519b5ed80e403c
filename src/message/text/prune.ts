import { Cascade } from './cascade.js';
import {
  BLANK,
  inSymbolFont,
  type KeptSpace,
  type SymbolFont,
  symbolFontOf,
  withCase,
  withSpacing,
} from './characters.js';
import { OFF_SCREEN, pixelsOf, type Style } from './declarations.js';
import { isNeverShown, layoutOf, type ParentLayout, parentLayoutOf, standsApart } from './layout.js';
import { attributeOf, type HtmlDocument, type HtmlNode, TEXT } from './parse.js';

const STRUCK = new Set(['s', 'strike', 'del']);
const PREFORMATTED = new Set(['pre', 'textarea', 'listing', 'xmp', 'plaintext']);
const CASES = new Set(['uppercase', 'lowercase', 'capitalize']);
const LINE_HEIGHT = 24;
const STRIKE_MARK = '~~';

/** What an element passes on to all that is inside it. */
interface Inherited {
  isVisible: boolean;
  isStruck: boolean;
  keptSpace: KeptSpace;
  symbolFont: SymbolFont | false;
  textTransform: string;
}

/** Is told each text that is written otherwise depending on its letters, as one in capitals or a symbol font is. */
export type OnRewrite = (text: string) => void;

/** Removes from the tree what a reader of the HTML would not see. The rest gets its style, its layout and its text as shown. */
export function prune({ root, styleSheets }: HtmlDocument, onRewrite?: OnRewrite): void {
  const cascade = new Cascade(styleSheets);
  const initial: Inherited = {
    isVisible: true,
    isStruck: false,
    keptSpace: 'none',
    symbolFont: false,
    textTransform: 'none',
  };
  // The root stands in for a body that the source lacks.
  new Pruner(cascade, onRewrite).pruneChildren(root, inherit(initial, root, cascade.styleOf(root)));
}

/** Sees the document in order. */
class Pruner {
  readonly #cascade: Cascade;
  readonly #onRewrite: OnRewrite | undefined;
  /** The text just before this place, if nothing sets the two apart. */
  #adjoining: HtmlNode | undefined;
  /** The struck text before this place, if the same stroke could run on. */
  #struck: HtmlNode | undefined;

  constructor(cascade: Cascade, onRewrite: OnRewrite | undefined) {
    this.#cascade = cascade;
    this.#onRewrite = onRewrite;
  }

  pruneChildren(parent: HtmlNode, inherited: Inherited): void {
    const parentLayout = parentLayoutOf(parent.style);
    parent.children = parent.children.filter((node) =>
      node.name === TEXT
        ? this.#keepsText(node, inherited, parentLayout)
        : this.#keepsElement(node, inherited, parentLayout),
    );
  }

  #keepsElement(element: HtmlNode, outer: Inherited, parentLayout: ParentLayout): boolean {
    if (isNeverShown(element)) return false;
    const style = (element.style = this.#cascade.styleOf(element));
    if (isHidden(element, style)) return false;
    element.layout = layoutOf(element, parentLayout);
    const inherited = inherit(outer, element, style);
    const isApart = standsApart(element);
    if (isApart) this.#adjoining = this.#struck = undefined;
    if (element.children.length > 0) this.pruneChildren(element, inherited);
    if (isApart) this.#adjoining = this.#struck = undefined;
    if (element.name === 'sup' || style.isRaised) this.#markRaised(element);
    // Something inside an invisible element may make itself visible again.
    return inherited.isVisible || element.children.length > 0;
  }

  #keepsText(node: HtmlNode, inherited: Inherited, parentLayout: ParentLayout): boolean {
    const parent = node.parent!;
    if (!inherited.isVisible) return false;
    // Builders put `font-size: 0` on wrappers of visible content, so it counts only for the element's own text.
    if (parent.style.hasNoFontSize || parent.style.isIndentedAway) node.text = node.text.includes(BLANK) ? BLANK : ' ';
    if (parentLayout !== 'flow') {
      if (node.text.trim() === '') return false;
      node.layout = parentLayout === 'row' ? 'box' : 'block';
      this.#adjoining = this.#struck = undefined;
    }
    // A line break straight after <pre> is not shown.
    const isFirstInPre = inherited.keptSpace !== 'none' && !node.previous && PREFORMATTED.has(parent.name);
    const written = isFirstInPre ? node.text.replace(/^\r?\n/, '') : node.text;
    node.text = withSpacing(this.#withLetters(written, inherited), inherited.keptSpace);
    if (inherited.isStruck) this.#strike(node);
    else this.#struck = undefined;
    this.#adjoining = node;
    return true;
  }

  #withLetters(text: string, { symbolFont, textTransform }: Inherited): string {
    if (!symbolFont && textTransform === 'none') return text;
    this.#onRewrite?.(text);
    if (symbolFont) return inSymbolFont(text, symbolFont);
    return withCase(text, textTransform, !/[\p{L}\p{N}'’]$/u.test(this.#adjoining?.text.slice(-2) ?? ''));
  }

  /** Without a mark, a price with raised cents, or a number with a footnote, would read as a larger number. */
  #markRaised(element: HtmlNode): void {
    let first = element;
    while (first.children[0]) first = first.children[0];
    this.#onRewrite?.(first.text);
    first.text = first.text.replace(/^(?:~~)?(?=\d)/, '$&^');
  }

  /** Puts each line between marks. A stroke that runs through several elements gets one pair. */
  #strike(node: HtmlNode): void {
    const lines = node.text.split('\n').map((line, index) => {
      const words = line.trim();
      if (index > 0) this.#struck = undefined;
      if (words === '') return line;
      const before = this.#struck;
      if (before) {
        const mark = before.text.lastIndexOf(STRIKE_MARK);
        before.text = before.text.slice(0, mark) + before.text.slice(mark + STRIKE_MARK.length);
      }
      this.#struck = node;
      const start = line.length - line.trimStart().length;
      return (
        line.slice(0, start) + (before ? '' : STRIKE_MARK) + words + STRIKE_MARK + line.slice(start + words.length)
      );
    });
    node.text = lines.join('\n');
  }
}

function inherit(outer: Inherited, element: HtmlNode, style: Style): Inherited {
  const { name } = element;
  const isVisible = style.visibility === undefined ? outer.isVisible : !/^(?:hidden|collapse)$/.test(style.visibility);
  // An element cannot undo the stroke of one around it.
  const isStruck = outer.isStruck || (style.isStruck ?? STRUCK.has(name));
  const keptSpace = style.keptSpace ?? (PREFORMATTED.has(name) ? 'all' : outer.keptSpace);
  const face = name === 'font' ? attributeOf(element, 'face') : undefined;
  const symbolFont = style.symbolFont ?? (face ? (symbolFontOf(face.toLowerCase()) ?? false) : outer.symbolFont);
  const textTransform =
    style.textTransform === undefined
      ? outer.textTransform
      : CASES.has(style.textTransform)
        ? style.textTransform
        : 'none';
  const isSame =
    isVisible === outer.isVisible &&
    isStruck === outer.isStruck &&
    keptSpace === outer.keptSpace &&
    symbolFont === outer.symbolFont &&
    textTransform === outer.textTransform;
  return isSame ? outer : { isVisible, isStruck, keptSpace, symbolFont, textTransform };
}

/** `mso-hide` does not count, since it hides only from Outlook. */
function isHidden(element: HtmlNode, style: Style): boolean {
  const { name, attributes } = element;
  const isHiddenByDefault = attributes.hidden !== undefined || (name === 'dialog' && attributes.open === undefined);
  if (style.display === undefined ? isHiddenByDefault : style.display === 'none') return true;
  if (style.isTransparent || style.isScaledAway) return true;
  if (style.isPositioned && (style.isClippedAway || style.left! < OFF_SCREEN || style.top! < OFF_SCREEN)) return true;
  if (style.hidesOverflow && hasNoRoom(element, style)) return true;
  if (name !== 'img') return false;
  // An image of one pixel only tracks the reader.
  return (
    (style.width ?? pixelsOf(attributes.width ?? '')) <= 1 && (style.height ?? pixelsOf(attributes.height ?? '')) <= 1
  );
}

/** A table's parts grow to hold their content, and content may also show in the padding. */
function hasNoRoom({ name }: HtmlNode, style: Style): boolean {
  if (name === 'td' || name === 'th' || name === 'tr') return false;
  const hasPadding = (style.paddingTop ?? 0) + (style.paddingBottom ?? 0) >= LINE_HEIGHT;
  return style.width! <= 1 || style.maxWidth! <= 1 || (!hasPadding && (style.height! <= 1 || style.maxHeight! <= 1));
}
