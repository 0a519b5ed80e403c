const SUFFIXES_BY_NAME: Record<string, string> = {
  aol: 'com de fr co.uk',
  gmx: 'com de net at ch fr es us co.uk',
  hotmail:
    'com co.uk fr de it es nl be ca ch dk fi no se gr co.jp co.nz co.th co.za com.ar com.au com.br com.mx com.tr',
  live: 'com co.uk fr de it nl be ca at cl cn dk ie in jp no ru se co.za com.ar com.au com.mx com.pt',
  outlook: 'com fr de it es at be cl cz dk hu ie in jp kr pt sa sg co.id co.nz co.th com.ar com.au com.br com.tr',
  yahoo:
    'com co.uk fr de it es ca dk gr ie in no pl ro se co.id co.in co.jp co.nz co.za com.ar com.au com.br com.co com.hk com.mx com.my com.ph com.sg com.tw com.vn',
  yandex: 'com ru by kz ua com.tr',
};

const OTHERS = `
  gmail.com googlemail.com msn.com ymail.com rocketmail.com aim.com icloud.com me.com mac.com
  proton.me protonmail.com protonmail.ch pm.me tuta.com tuta.io tutanota.com tutanota.de tutamail.com
  zoho.com zohomail.com zohomail.eu zohomail.in fastmail.com fastmail.fm hushmail.com mailfence.com duck.com
  mail.com email.com usa.com lycos.com juno.com web.de freenet.de t-online.de mail.de arcor.de bluewin.ch
  laposte.net free.fr orange.fr wanadoo.fr sfr.fr libero.it virgilio.it tiscali.it alice.it sapo.pt
  mail.ru bk.ru inbox.ru list.ru internet.ru rambler.ru ya.ru ukr.net i.ua abv.bg mail.bg inbox.lv mail.ee
  wp.pl o2.pl onet.pl op.pl interia.pl seznam.cz email.cz centrum.cz azet.sk freemail.hu citromail.hu
  qq.com foxmail.com 163.com 126.com 139.com yeah.net sina.com sina.cn sohu.com aliyun.com
  naver.com daum.net hanmail.net nate.com kakao.com rediffmail.com uol.com.br bol.com.br ig.com.br walla.co.il`;

/** The large providers where anyone can get a mailbox. */
export const FREE_PROVIDERS: ReadonlySet<string> = new Set([
  ...Object.entries(SUFFIXES_BY_NAME).flatMap(([name, suffixes]) =>
    suffixes.split(' ').map((suffix) => `${name}.${suffix}`),
  ),
  ...OTHERS.trim().split(/\s+/),
]);
