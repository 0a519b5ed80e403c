// Which parts are the message's own text, and not files or things that the text refers to.
import type { TreePart } from './part.js';

/** Where a part lies: as one of several alternatives, at the start of the message, or after something else. */
type Place = 'alternative' | 'first' | 'later';

/** The parts of one type that a reader would be shown, in their order. */
export function bodiesOf(part: TreePart, type: string, place: Place = 'first'): TreePart[] {
  const { contentType, children } = part;
  if (!contentType.startsWith('multipart/')) return contentType === type && isShown(part, place) ? [part] : [];
  if (contentType === 'multipart/alternative') {
    // RFC 2046 §5.1.4: the last is the best.
    return children.map((child) => bodiesOf(child, type, 'alternative')).findLast((found) => found.length > 0) ?? [];
  }
  const document = documentOf(part);
  return children.flatMap((child) => {
    if (child === document) return bodiesOf(child, type, place);
    return isResource(child, part) ? [] : bodiesOf(child, type, 'later');
  });
}

/** Some programs give the body a file name, so a name makes a file only where no body is expected. */
function isShown(part: TreePart, place: Place): boolean {
  if (!part.isFile) return true;
  return part.disposition === 'inline' ? place !== 'later' : !part.disposition && place === 'alternative';
}

/** RFC 2387 §3.1 and §3.2. */
function documentOf(multipart: TreePart): TreePart | undefined {
  const { children } = multipart;
  const [start, type] = [multipart.parameter('start'), multipart.parameter('type')?.toLowerCase()];
  const named = children.find(({ cid }) => cid !== undefined && `<${cid}>` === start);
  if (named || children[0]?.children.length) return named ?? children[0];
  return children.find(({ contentType }) => contentType === type) ?? children[0];
}

/** Exchange gives bodies a Content-ID too, so outside multipart/related the id alone does not make a resource. */
function isResource({ cid, headers, disposition }: TreePart, parent: TreePart): boolean {
  const canBeReferredTo = cid !== undefined || headers.get('content-location') !== undefined;
  return canBeReferredTo && (parent.contentType === 'multipart/related' || disposition !== undefined);
}
