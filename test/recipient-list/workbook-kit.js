import { crc32, deflateRawSync } from 'node:zlib';

/** A ZIP archive of these files. `lie` can change what the directory says about one. */
export function zip(files, lie = () => {}) {
  const [bodies, directory] = [[], []];
  let offset = 0;
  for (const [path, content] of Object.entries(files)) {
    const [name, packed] = [Buffer.from(path), deflateRawSync(content)];
    const facts = { flags: 0, crc: crc32(content), size: Buffer.byteLength(content), ...lie(path) };
    const shared = Buffer.alloc(26);
    [20, facts.flags, 8].forEach((value, at) => shared.writeUInt16LE(value, 2 * at));
    [facts.crc, packed.length, facts.size, name.length].forEach((value, at) =>
      shared.writeUInt32LE(value, 10 + 4 * at),
    );
    const place = Buffer.alloc(14);
    place.writeUInt32LE(offset, 10);
    bodies.push(Buffer.from('PK\x03\x04'), shared, name, packed);
    directory.push(Buffer.from('PK\x01\x02\x14\0'), shared, place, name);
    offset += 30 + name.length + packed.length;
  }
  const end = Buffer.alloc(22);
  end.write('PK\x05\x06');
  for (const at of [8, 10]) end.writeUInt16LE(Object.keys(files).length, at);
  end.writeUInt32LE(Buffer.concat(directory).length, 12);
  end.writeUInt32LE(offset, 16);
  return Buffer.concat([...bodies, ...directory, end]);
}

const relation = (id, type, target) =>
  `<Relationship Id="${id}" Type="http://example.com/${type}" Target="${target}"/>`;

/** The parts of a workbook. A sheet is its rows of strings, or the XML of those rows. */
export function workbookParts(sheets, properties = '') {
  const cell = (text) => `<c t="inlineStr"><is><t>${text}</t></is></c>`;
  const xmlOf = (row) => (typeof row === 'string' ? row : `<row>${row.map(cell).join('')}</row>`);
  const names = Object.keys(sheets);
  const listed = names.map(
    (name, i) => `<sheet name="${name}" r:id="s${i}"${name === 'Hidden' ? ' state="hidden"' : ''}/>`,
  );
  return {
    '_rels/.rels': `<Relationships>${relation('w', 'officeDocument', 'xl/workbook.xml')}</Relationships>`,
    'xl/workbook.xml': `<workbook><workbookPr ${properties}/><sheets>${listed.join('')}</sheets></workbook>`,
    'xl/_rels/workbook.xml.rels': `<Relationships>${names.map((_, i) => relation(`s${i}`, 'worksheet', `/xl/${i}.xml`)).join('')}
      ${relation('t', 'sharedStrings', 'strings.xml')}${relation('f', 'styles', 'styles.xml')}</Relationships>`,
    'xl/strings.xml': '<sst><si><r><t>山田</t></r><r><t> &amp;_x000D_\nCo</t></r><rPh><t>ヤマダ</t></rPh></si></sst>',
    'xl/styles.xml': '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs></styleSheet>',
    ...Object.fromEntries(
      names.map((name, i) => [
        `xl/${i}.xml`,
        `<worksheet><sheetData>${sheets[name].map(xmlOf).join('')}</sheetData></worksheet>`,
      ]),
    ),
  };
}
