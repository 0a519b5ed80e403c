import { type Command, Option } from 'commander';
import { collect, collectPaths } from './values.js';

/** What one message and a newsletter have in common. */
export interface ContentFlags {
  from?: string;
  replyTo?: string[];
  returnPath?: string;
  subject?: string;
  text?: string;
  textFile?: string;
  html?: string;
  htmlFile?: string;
  attach?: string[];
  inline?: string[];
  header?: string[];
  listId?: string;
  encoding?: string;
}

export function declareContentFlags(command: Command): Command {
  return command
    .option('--from <address>', 'the sender, such as "Shop <shop@example.com>"')
    .option('--subject <text>', 'the subject')
    .addOption(new Option('--text <text>', 'the plain text (default: made from the HTML)').conflicts('textFile'))
    .option('--text-file <file>', 'the same from a file, or - for standard input')
    .addOption(new Option('--html <html>', 'the HTML').conflicts('htmlFile'))
    .option('--html-file <file>', 'the same from a file, or - for standard input')
    .option('--attach <file>', 'attach a file; repeatable', collectPaths)
    .option('--inline <file>', 'an image for <img src="cid:FILENAME">, or CID=FILE; repeatable', collectPaths)
    .option('--reply-to <address>', 'where replies go; repeatable', collect)
    .option('--return-path <address>', 'where bounces go')
    .option('--list-id <id>', 'names the mailing list, such as news.example.com')
    .option('--header <line>', 'a further header, as "Name: value"; repeatable', collect)
    .option('--encoding <charset>', 'of files that are not UTF-8, UTF-16 or Windows-1252');
}
