import { appendFileSync, closeSync, fstatSync, openSync, truncateSync } from 'node:fs';
import { formatCsvLine } from '../../table/csv-line.js';
import { writing } from '../output/files.js';
import { printable } from '../output/terminal.js';

/** Excel needs the byte-order mark to read UTF-8. */
const HEADER = `\ufeff${formatCsvLine(['line', 'email', 'status', 'code', 'detail'])}`;

export interface ReportEntry {
  line: number | undefined;
  email: string;
  status: string;
  code?: string;
  detail?: string;
}

/** The CSV file of `--report`. An earlier one stays until there is a row to write, so a failed login does not cost it. */
export class Report {
  readonly #path: string;
  readonly #file: number;
  #hasStarted = false;

  constructor(path: string) {
    this.#path = path;
    this.#file = writing(path, () => openSync(path, 'a'));
  }

  add({ line, email, status, code, detail }: ReportEntry): void {
    writing(this.#path, () => {
      if (!this.#hasStarted) this.#start();
      appendFileSync(this.#file, formatCsvLine([line, printable(email), status, code, detail && printable(detail)]));
    });
  }

  close(): void {
    writing(this.#path, () => {
      if (!this.#hasStarted && fstatSync(this.#file).size === 0) this.#start();
      closeSync(this.#file);
    });
  }

  #start(): void {
    this.#hasStarted = true;
    // Windows cannot truncate through a handle that appends.
    if (fstatSync(this.#file).isFile()) truncateSync(this.#path);
    appendFileSync(this.#file, HEADER);
  }
}
