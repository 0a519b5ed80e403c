const shared = new WeakSet<Buffer>();

/** Marks a segment that goes into many messages and never changes, so that what is worked out from it can be kept. */
export function share(segment: Buffer): Buffer {
  shared.add(segment);
  return segment;
}

/** `work`, done once for each shared segment. Any other segment gives `undefined`. */
export function oncePerShared<T>(work: (segment: Buffer) => T): (segment: Buffer) => T | undefined {
  const results = new WeakMap<Buffer, T>();
  return (segment) => {
    if (shared.has(segment) && !results.has(segment)) results.set(segment, work(segment));
    return results.get(segment);
  };
}
