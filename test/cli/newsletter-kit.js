import { parse } from 'csv-parse/sync';

export const ISSUE = 'newsletter list.csv --id march --from news@example.com --subject {{name}} --html-file t.html';
export const NEWS = `${ISSUE} --unsubscribe-url https://example.com/u?who={{email}}`;
export const FILES = {
  'list.csv': 'Email;Name\r\nann@example.net;Ann\r\nbob@example.net;Bob\r\ncy@example.net;Cy\r\n',
  't.html': '<p>Hé {{ name }}</p><a href="{{ unsubscribe_url }}">Leave</a>',
};
export const READERS = ['ann@example.net', 'bob@example.net', 'cy@example.net'];

export const recipientsOf = (server) => server.messages.flatMap(({ envelope }) => envelope.to);
export const readCsv = (text) => parse(text, { bom: true, columns: true });
