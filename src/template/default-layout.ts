// The page around a newsletter that is written in Markdown. It is one column that narrows on a phone. What it needs
// to be readable is in style attributes, since some mail programs drop the style sheet, and the rest is polish.
import { escapeHtml } from './merged.js';

const UNSUBSCRIBE: Record<string, string> = {
  cs: 'Odhlásit odběr',
  da: 'Afmeld',
  de: 'Abmelden',
  es: 'Darse de baja',
  fi: 'Peru tilaus',
  fr: 'Se désabonner',
  it: 'Annulla l’iscrizione',
  ja: '配信停止',
  ko: '수신 거부',
  nb: 'Meld deg av',
  nl: 'Afmelden',
  no: 'Meld deg av',
  pl: 'Wypisz się',
  pt: 'Cancelar subscrição',
  ru: 'Отписаться',
  sv: 'Avregistrera dig',
  tr: 'Abonelikten çık',
  uk: 'Відписатися',
  zh: '退订',
};

const FONT = "-apple-system,BlinkMacSystemFont,'Segoe UI',Roboto,Helvetica,Arial,sans-serif";

const STYLE = `
.content h1, .content h2, .content h3 { line-height: 1.25; margin: 1.4em 0 0.5em }
.content h1 { font-size: 28px }
.content h2 { font-size: 22px }
.content h3 { font-size: 18px }
.content > :first-child { margin-top: 0 }
.content p, .content ul, .content ol { margin: 0 0 1em }
.content ul, .content ol { padding-inline-start: 1.5em }
.content a { color: #1a56c4 }
.content blockquote { margin: 0 0 1em; padding: 0 1em; border-left: 3px solid #d5d9df; color: #535b66 }
.content hr { border: 0; border-top: 1px solid #d5d9df; margin: 2em 0 }
.content code { font: 0.88em/1.5 ui-monospace, Menlo, Consolas, monospace }
.content pre { margin: 0 0 1em; padding: 12px; border-radius: 6px; background: #f1f3f5; white-space: pre-wrap }
.content table { display: block; overflow-x: auto; border-collapse: collapse; margin: 0 0 1em }
.content th, .content td { padding: 6px 12px; border: 1px solid #d5d9df }
@media (prefers-color-scheme: dark) {
  .page { background: #16181c !important; color: #e4e6ea !important }
  .content a { color: #8ab4f8 !important }
  .content blockquote, .footer, .footer a { color: #a9b0ba !important }
  .content pre { background: #24272d !important }
  .content blockquote, .content hr, .content th, .content td, .footer { border-color: #3c414a !important }
}
`;

/** Returns the source of a layout template. */
export function defaultLayout({ locale, hasUnsubscribe }: { locale?: string; hasUnsubscribe: boolean }): string {
  const label = UNSUBSCRIBE[locale?.split('-')[0] ?? ''] ?? 'Unsubscribe';
  const footer = `<p class="footer" style="margin:32px 0 0;padding-top:16px;border-top:1px solid #d5d9df;font-size:14px;color:#535b66">
<a href="{{ unsubscribe_url }}" style="color:#535b66">${label}</a>
</p>
`;
  // Outlook on Windows knows no max-width, so it gets a table of that width.
  return `<!doctype html>
<html${locale ? ` lang="${escapeHtml(locale)}"` : ''}>
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<meta name="supported-color-schemes" content="light dark">
<style>${STYLE}</style>
</head>
<body class="page" style="margin:0;background:#ffffff;color:#1f2328;-webkit-text-size-adjust:100%">
<!--[if mso]><table role="presentation" align="center" width="640"><tr><td><![endif]-->
<div dir="auto" style="max-width:600px;margin:0 auto;padding:28px 20px;font-family:${FONT};font-size:17px;line-height:1.55;overflow-wrap:break-word">
<div class="content">
{{ content }}</div>
${hasUnsubscribe ? footer : ''}</div>
<!--[if mso]></td></tr></table><![endif]-->
</body>
</html>
`;
}
