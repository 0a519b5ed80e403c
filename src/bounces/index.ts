export { readReport } from './read-report.js';
export type { Report, ReportRecipient } from './report.js';
