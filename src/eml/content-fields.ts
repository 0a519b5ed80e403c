import { quote } from '../errors/wording.js';
import { type SourceField, writtenValue } from './fields.js';
import { type Parameterized, readParameterized } from './parameters.js';
import type { Warn } from './warnings.js';

/** How a part's body is to be read. */
export interface Content {
  type: Parameterized;
  /** In lower case. */
  encoding: string;
}

const MEDIA_TYPE = /^[\w!#$%&'*+.^`{|}~-]+\/[\w!#$%&'*+.^`{|}~-]+$/;
const KNOWN_ENCODING = /^([78]-?bits?|binary|base64|quoted-printable)$/;

export const isMultipart = ({ type }: Content): boolean => type.value.startsWith('multipart/');
export const isMessage = ({ type }: Content): boolean => ['message/rfc822', 'message/global'].includes(type.value);
export const isEncoded = ({ encoding }: Content): boolean => encoding === 'base64' || encoding === 'quoted-printable';

export function readContent(fields: readonly SourceField[], parent: Content | undefined, warn: Warn): Content {
  const read = (wanted: string): Parameterized => {
    const [first, second] = fields.filter(({ name }) => name.toLowerCase() === wanted);
    if (second) warn(`A part has more than one ${second.name} field; the first was used.`);
    return first ? readParameterized(writtenValue(first.raw)) : { value: '', parameters: new Map() };
  };
  const type = read('content-type');
  if (!MEDIA_TYPE.test(type.value)) {
    // RFC 2045 §5.2 and RFC 2046 §5.1.5.
    const assumed = parent?.type.value === 'multipart/digest' ? 'message/rfc822' : 'text/plain';
    if (type.value) warn(`The content type ${quote(type.value)} is not valid; the part was read as ${assumed}.`);
    type.value = assumed;
  }
  const encoding = read('content-transfer-encoding').value || '7bit';
  if (!KNOWN_ENCODING.test(encoding)) warn(`The encoding ${quote(encoding)} is unknown; the part was left as it is.`);
  return { type, encoding };
}
