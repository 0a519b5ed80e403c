// Talks to the inbox. docs/testing.md lists the routes.

/** Resolves to the JSON of the answer. An error has the inbox's own words, and the HTTP status as `status`. */
export async function call(method, route, body) {
  const content = body && { headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) };
  // Under the page's policy of no referrer, some browsers would send "Origin: null", which the inbox refuses.
  const response = await fetch(`api/${route}`, { method, referrerPolicy: 'same-origin', ...content }).catch(() => {
    throw new Error('The inbox does not answer. Is postwire inbox still running?');
  });
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error.message), { status: response.status });
  return answer;
}

/**
 * Follows the inbox's events. Each connection starts with a snapshot, so nothing is missed in between. A browser allows
 * only six connections to one host, so a tab that is out of sight gives up its own.
 */
export function follow({ onSnapshot, onChanges, onLost }) {
  let events;
  const connect = () => {
    events = new EventSource('api/events');
    events.addEventListener('snapshot', ({ data }) => onSnapshot(JSON.parse(data)));
    events.addEventListener('changes', ({ data }) => onChanges(JSON.parse(data)));
    events.addEventListener('error', onLost);
  };
  document.addEventListener('visibilitychange', () => {
    events?.close();
    if (!document.hidden) connect();
  });
  if (!document.hidden) connect();
}
