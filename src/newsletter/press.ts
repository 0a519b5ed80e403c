import { bytesOf, type Segment, sizeOf } from '../content/content.js';
import { composeParts, encodeParts } from '../message/compose.js';
import { type Outgoing, outgoingEmail, stampEmail } from '../message/outgoing.js';
import type { MimePart } from '../message/leaf-parts.js';
import type { EmailParts } from '../message/structure.js';
import type { Definition } from './definition.js';
import type { Letter } from './letter.js';
import { PartSplicer } from './spliced-part.js';
import { TextSplicer } from './spliced-text.js';

/** Larger attachments are encoded anew for each reader, so that they never sit in memory. */
const MAX_SHARED_BYTES = 64 * 1024 * 1024;
/** Each segment can be a write to the socket, which costs more than copying this much. */
const SMALL_BYTES = 4096;

/** Encodes the letters of one newsletter, and whatever they have in common only once. */
export class Press {
  readonly #common: EmailParts;
  readonly #html = new PartSplicer('text/html');
  readonly #text = new PartSplicer('text/plain');
  readonly #automaticText = new TextSplicer();

  /** Reads the attachments. */
  static async open({ common }: Definition): Promise<Press> {
    const parts = await encodeParts(common);
    let room = MAX_SHARED_BYTES;
    const keep = async (part: MimePart): Promise<MimePart> => {
      if (sizeOf(part.body) > room) return part;
      room -= sizeOf(part.body);
      return { ...part, body: [await bytesOf(part.body)] };
    };
    const [inline, attached]: [MimePart[], MimePart[]] = [[], []];
    for (const part of parts.inline) inline.push(await keep(part));
    for (const part of parts.attached) attached.push(await keep(part));
    return new Press({ ...parts, inline, attached });
  }

  private constructor(common: EmailParts) {
    this.#common = common;
  }

  /** It is encoded only when its turn comes. */
  outgoing(letter: Letter): Outgoing {
    const email = stampEmail(letter.fields);
    const compose: Outgoing['compose'] = async (keys) => {
      const content = await composeParts(email, this.partsOf(letter), keys);
      return { ...content, segments: joinSmall(content.segments) };
    };
    return { ...outgoingEmail(email), compose };
  }

  partsOf({ html, text }: Letter): EmailParts {
    const automatic = text ? [] : this.#automaticText.textOf(html!);
    // As in any email, HTML that has only pictures gets no empty text.
    const shown = text ?? (automatic.some((piece) => String(piece) !== '') ? automatic : undefined);
    return {
      ...this.#common,
      text: shown && this.#text.partOf(shown),
      html: html && this.#html.partOf(html),
    };
  }
}

function joinSmall(segments: readonly Segment[]): Segment[] {
  const runs: (Segment | Buffer[])[] = [];
  for (const segment of segments) {
    const last = runs.at(-1);
    if (!Buffer.isBuffer(segment) || segment.length > SMALL_BYTES) runs.push(segment);
    else if (Array.isArray(last)) last.push(segment);
    else runs.push([segment]);
  }
  return runs.map((run) => (Array.isArray(run) ? Buffer.concat(run) : run));
}
