const escape = (text) => text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);

const page = (content) => `<!doctype html>
<html lang="en">
<meta name="viewport" content="width=device-width">
<title>Sign up</title>
<style>
  body { font: 1.1rem/1.5 system-ui; max-width: 30rem; margin: 4rem auto; padding: 0 1rem }
  input, button { font: inherit; padding: .4rem .7rem }
</style>
<h1>Sign up</h1>
${content}`;

export const notice = (text) => page(`<p>${escape(text)}</p>`);

// `checked` lets a visitor keep an address that only looks like a slip, by sending it again.
export const form = (email = '', problem = '') =>
  page(`<p role="alert">${escape(problem)}</p>
<form method="post" action="/signup">
  <label>Email <input name="email" inputmode="email" autocomplete="email" required value="${escape(email)}"></label>
  <input type="hidden" name="checked" value="${escape(email)}">
  <button>Send the link</button>
</form>`);

export const confirmButton = (token) =>
  page(`<form method="post" action="/confirm">
  <input type="hidden" name="token" value="${escape(token)}">
  <button>Confirm my address</button>
</form>`);
