import iconv from 'iconv-lite';
import { expect, test } from 'vitest';
import { readRecipients } from '../../src/recipient-list/read-recipients.js';
import { scratchFile } from './scratch-file.js';

async function namesIn(names, charset, options) {
  const csv = `email;name\n${names.map((name) => `a@example.net;${name}\n`).join('')}`;
  const found = [];
  for await (const row of readRecipients(scratchFile('list.csv', iconv.encode(csv, charset)), options))
    found.push(row.name);
  return found;
}

test.each([
  ['shift_jis', '山田 花子|田中|鈴木 一郎|佐藤|林|森|さくら|ｻﾄｳ'],
  ['euc-jp', '山田 花子|林'],
  ['big5', '王小明|陳|林|李|張 偉|黃|吳'],
  ['gbk', '王小明|李|张 伟|刘|陈'],
  ['euc-kr', '김민준|이|박'],
  ['windows-1251', 'Наталья|Ян|Ева'],
  ['koi8-r', 'Иван|Лев'],
  ['windows-1253', 'Νίκος|Ζωή'],
  ['windows-1255', 'דן|שרה'],
  ['windows-1256', 'محمد|علي'],
  ['windows-874', 'สมชาย'],
  ['windows-1250', 'Łukasz|Michał|Wiśniewski|Dąbrowska|Bożena|Gdańsk|Jędrzej|Wałęsa|Woźniak|Kamiński|Zając'],
  ['windows-1250', 'Dvořák|Jiří|Černý|Zdeněk|Růžička|Kateřina|Plzeň|Čapek|Ľubomír|Šťastný|Němec|Řehoř|Lukáč'],
  ['windows-1250', 'Gergő|Győr|Erdős|Petőfi|Szűcs|Lőrinc|Petrović|Kovač|Đorđe|Ştefan|Mădălina|Ionuţ|Mureş'],
  ['iso-8859-2', 'Łukasz|Šárka|Wiśniewski|Tomáš|Žofie'],
  ['windows-1254', 'Yılmaz|Ayşe|Şahin|Doğan|İbrahim|Çağla|Aydın|Barış'],
  ['windows-1257', 'Bērziņš|Šarūnas|Žukauskas|Kalniņš|Petraitė'],
  ['macintosh', 'René|Müller|Muñoz|François|Jäger|Hélène'],
  ['cp850', 'René|Müller|Muñoz|García|López|Jäger'],
])('a list in %s with just one of %s is refused, until its charset is named', async (encoding, joined) => {
  const names = joined.split('|');
  const outcomes = await Promise.all(names.map((name) => namesIn([name], encoding).catch(({ message }) => message)));
  expect(names.filter((_, at) => !String(outcomes[at]).includes('"encoding" option'))).toEqual([]);
  expect(await namesIn(names, encoding, { encoding })).toEqual(names);
});

test('a list in ISO-2022-JP is refused, until its charset is named', async () => {
  await expect(namesIn(['\x1b$B;3ED\x1b(B'], 'ascii')).rejects.toThrow('"encoding" option');
  expect(await namesIn(['\x1b$B;3ED\x1b(B'], 'ascii', { encoding: 'ISO-2022-JP' })).toEqual(['山田']);
});

test.each([
  'Zoë|François|Hélène|Geneviève|Bruyère|Cœur|Œuvre|Lætitia|Anaïs|Benoît|Jérôme|créée|où|ça|déjà|Août|sûr|dû|Évêque|l’été|L’Haÿ|à|Èze',
  'Müller|Größe|Straße|Füße|MÜLLER|MüLLER|Jürgen|Öztürk|Çelik|Gül|„Grüße“|»Süß«|Köln–Bonn',
  'Núñez|Muñoz|Iñigo|ÑUÑOA|¿Qué?|¡Olé!|Mª José|1º|nº 5|2ª|Güell|Antònia|Òscar|col·legi|Begoña|Dña.',
  'João|Conceição|Gonçalves|Simões|Magalhães|Inês|Irmã|maçãs|Antônio|Araújo|é|Camões|Estêvão|Profª|AÇÃO',
  'Niccolò|Cantù|così|città|È|Mosè|cioè|ciò|Forlì|perché',
  'Søren|Bjørn|Ærø|Næss|Sæther|Åsa|Håkon|Tromsø|Møller|Øystein|Høj|på|Hämäläinen|Jääskeläinen|Pöytyä|Määttä|Väinö|Bø',
  'Þór|Guðrún|Sigurður|Davíð|Hafþór|Guðný|Ýr Jónsdóttir|Tõnu|Põld|Jõe|Šmit|Siobhán|Ó Sé|Daniël|België|Mòrag',
  'O’Brien|O´Neil|“Bud”|5 €|€5|£20|¥300|20 m²|5 m³|21 °C|Acme®|Acme™’s|© 2026|A – B|this—that|wait…|½|5 µg|§ 3|• one|€€€|3×4|N° 7',
])('Windows-1252 with just one of %s is read', async (joined) => {
  const names = joined.split('|');
  const outcomes = await Promise.all(names.map((name) => namesIn([name], 'windows-1252').catch(() => [])));
  expect(names.filter((name, at) => outcomes[at][0] !== name)).toEqual([]);
});

test('one odd word does not refuse a long list in Windows-1252', async () => {
  const names = ['Dvoøák', ...Array.from({ length: 60 }, (_, i) => `Ren${'n'.repeat(i)}é`)];
  expect(await namesIn(names, 'windows-1252')).toEqual(names);
});
