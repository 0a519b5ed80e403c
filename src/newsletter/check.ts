// Looks for what would go wrong in a newsletter, before anything is sent.
import { checkHtml } from '../template/html-checks.js';
import { MissingField } from '../template/template.js';
import type { Definition } from './definition.js';
import { type Finding, Findings } from './findings.js';
import { checkRows, type Rows } from './recipient-filter.js';

export async function checkNewsletter(definition: Definition, rows: Rows): Promise<Finding[]> {
  const findings = new Findings();
  const contentIds = definition.common.attachments.flatMap(({ cid }) => cid ?? []);
  for (const { level, message, line } of checkHtml(definition.html?.source ?? '', { contentIds })) {
    findings.add(level, `Line ${line} of the html template: ${message}`, line);
  }
  try {
    for await (const entry of checkRows(definition, rows)) void entry;
  } catch (error) {
    if (!(error instanceof MissingField)) throw error;
    findings.add('error', error.wording);
  }
  return findings.list();
}
