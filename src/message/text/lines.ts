import type { FormatCallback } from 'html-to-text';
import { BLANK, SPACE } from './characters.js';

type Builder = Parameters<FormatCallback>[2];

/** How far one text has come: the whole, or one within it such as a cell's or a list item's. */
class Progress {
  readonly outer: Progress | undefined;
  /** The breaks to write before the next word: 1 for a new line, and 2 for an empty line too. */
  owed = 0;
  hasText = false;
  /** The line has only no-break spaces so far. */
  isBlank = false;
  /** What the builder has yet to get. Each call to it costs, so it gets many lines at once. */
  unwritten = '';
  /** A space is due if the line goes on. It waits here, so that none ends a line. */
  owesSpace = false;
  /** The builder has something open for this text. Most cells hold no list, and so never need that. */
  isInBuilder: boolean;

  constructor(outer: Progress | undefined, isInBuilder: boolean) {
    this.outer = outer;
    this.isInBuilder = isInBuilder;
  }

  get isAtLineStart(): boolean {
    return this.owed > 0 || !this.hasText;
  }
}

/**
 * Writes lines into html-to-text's builder, which nests and indents them, and breaks them where a browser does. The
 * builder's own breaks would not: there an empty block, or a `<br>` at the end of one, makes an empty line.
 */
export class Lines {
  readonly #builder: Builder;
  #now = new Progress(undefined, true);

  constructor(builder: Builder) {
    this.#builder = builder;
  }

  /** Writes text as characters.ts gives it, in which `\n` is a line break. */
  write(text: string): void {
    if (!text.includes('\n')) return this.#writeWord(text);
    for (const [index, line] of text.split('\n').entries()) {
      if (index > 0) this.breakLine();
      this.#writeWord(line);
    }
  }

  /** Makes sure of a space between what has been written and the next word on its line. */
  setApart(): void {
    this.#now.owesSpace = true;
  }

  /** Works as `<br>` does, so on an empty line it leaves that line empty. */
  breakLine(): void {
    const now = this.#now;
    now.owed = now.isAtLineStart ? 2 : 1;
    now.isBlank = false;
  }

  /** Marks the start or the end of a block. The margins of neighbours overlap, so the larger counts. */
  endLine(lineBreaks: number): void {
    const now = this.#now;
    now.owed = Math.max(now.owed, now.isBlank ? 2 : lineBreaks);
    now.isBlank = false;
  }

  /** Writes finished lines, such as those of a table, as they are. */
  writeLines(text: string): void {
    if (text !== '') this.#append(text);
  }

  /** Starts an item of a list. `width` is that of the list's widest marker, by which the item's lines are indented. */
  openItem(marker: string, width: number): void {
    this.#append('');
    this.flush();
    this.#builder.openList({
      maxPrefixLength: width,
      prefixAlign: 'left',
      interRowLineBreaks: 0,
      leadingLineBreaks: 0,
    });
    this.#builder.openListItem({ prefix: marker });
    this.#now = new Progress(this.#now, true);
  }

  closeItem(): void {
    this.flush();
    const { owed, outer } = this.#now;
    this.#now = outer!;
    this.#builder.closeListItem();
    this.#builder.closeList({ trailingLineBreaks: 0 });
    this.endLine(Math.max(owed, 1));
  }

  /** What is written from here to `endCapture` is returned by that, and is not kept. */
  startCapture(): void {
    this.#now = new Progress(this.#now, false);
  }

  endCapture(): string {
    const { unwritten, outer, isInBuilder } = this.#now;
    this.#now = outer!;
    const captured = (isInBuilder ? this.#takeBlock() + unwritten : unwritten).trimEnd();
    // The first line keeps its indentation, which a list or preformatted text shares with its other lines.
    return captured.slice(captured.lastIndexOf('\n', captured.length - captured.trimStart().length) + 1);
  }

  /** Hands the builder what it lacks. Call it at the end. */
  flush(): void {
    const now = this.#now;
    if (!now.isInBuilder) this.#builder.openBlock({ leadingLineBreaks: 0 });
    this.#builder.addInline(now.unwritten);
    now.unwritten = '';
    now.isInBuilder = true;
  }

  #takeBlock(): string {
    let taken = '';
    const blockTransform = (text: string): string => {
      taken = text;
      return '';
    };
    this.#builder.closeBlock({ trailingLineBreaks: 0, blockTransform });
    return taken;
  }

  #writeWord(word: string): void {
    const now = this.#now;
    if (word === BLANK && now.isAtLineStart) now.isBlank = true;
    else if (word === SPACE || word === BLANK) now.owesSpace = true;
    else if (word !== '') {
      const startsWithSpace = word[0] === SPACE;
      const endsWithSpace = word[word.length - 1] === SPACE;
      now.owesSpace ||= startsWithSpace;
      this.#append(word.slice(startsWithSpace ? 1 : 0, endsWithSpace ? -1 : undefined));
      now.owesSpace = endsWithSpace;
    }
  }

  #append(text: string): void {
    const now = this.#now;
    if (now.hasText) now.unwritten += now.owed > 1 ? '\n\n' : now.owed > 0 ? '\n' : now.owesSpace ? ' ' : '';
    now.unwritten += text;
    now.owed = 0;
    now.hasText = true;
    now.isBlank = now.owesSpace = false;
  }
}
