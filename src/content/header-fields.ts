export interface HeaderField {
  /** In lower case; empty for a line that is no field. */
  name: string;
  /** The whole field with its continuation lines and CRLF, one character for each byte. */
  raw: string;
}

/** Splits a CRLF header, without the empty line, into its fields. */
export function splitFields(header: Buffer): HeaderField[] {
  const fields = header
    .toString('latin1')
    .split(/(?<=\r\n)(?![ \t])/)
    .filter(Boolean);
  return fields.map((raw) => ({ name: /^([!-9;-~]+)[ \t]*:/.exec(raw)?.[1]?.toLowerCase() ?? '', raw }));
}

/** What follows the first colon, unfolded. */
export function valueOf({ raw }: HeaderField): string {
  return raw.slice(raw.indexOf(':') + 1).replaceAll('\r\n', '');
}
