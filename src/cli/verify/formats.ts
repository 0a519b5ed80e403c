import { formatReply } from '../../errors/wording.js';
import { formatCsvLine } from '../../table/csv-line.js';
import type { Verdict, Verification } from '../../verify/verification.js';
import { type Colour, paint, printable, write } from '../output/terminal.js';

/** Prints results as they come. */
export interface Format {
  start(): void;
  add(result: Verification): void;
  /** `facts` are about the run as a whole. */
  end?(facts: object): void;
}

const COLOURS: Record<Verdict, Colour> = {
  deliverable: 'green',
  undeliverable: 'red',
  risky: 'yellow',
  unknown: 'dim',
};
const COLUMNS = 'email verdict ok reason suggestion disposable role free catch_all mx reply'.split(' ');

export function tableFormat(addressWidth: number): Format {
  const line = (address: string, verdict: string, reason: string, notes: string): void =>
    write(
      `${`${printable(address).padEnd(addressWidth)}  ${verdict}  ${reason.padEnd(17)}  ${printable(notes)}`.trimEnd()}\n`,
    );
  return {
    start: () => line('ADDRESS', 'VERDICT'.padEnd(13), 'REASON', 'NOTES'),
    add({ input, verdict, reason, suggestion, role, reply }) {
      const notes = [suggestion && `did you mean ${suggestion}?`, role && 'role address', reply && formatReply(reply)];
      line(input, paint(COLOURS[verdict], verdict.padEnd(13)), reason, notes.filter(Boolean).join('; '));
    },
  };
}

export function csvFormat(): Format {
  return {
    start: () => write(formatCsvLine(COLUMNS)),
    add({ input, verdict, ok, reason, suggestion, disposable, role, free, catchAll, mx, reply }) {
      const said = reply && formatReply(reply);
      const cells = [input, verdict, ok, reason, suggestion, disposable, role, free, catchAll, mx.join(' '), said];
      write(formatCsvLine(cells.map((cell) => (typeof cell === 'string' ? printable(cell) : cell))));
    },
  };
}

/** One document, written piece by piece, since a list may be long. */
export function jsonFormat(): Format {
  let separator = '';
  return {
    start: () => write('{"results":['),
    add(result) {
      write(`${separator}\n${printable(JSON.stringify(result))}`);
      separator = ',';
    },
    end: (facts) => write(`\n],${printable(JSON.stringify(facts)).slice(1)}\n`),
  };
}
