// Requests to the admin port, with its token if the reader has given one.

export async function ask(path, patience, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  try {
    const reply = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(patience) });
    return { code: reply.status, answer: await reply.json() };
  } catch {
    return { code: 0, answer: { error: "the proxy does not answer" } };
  }
}

const ORDER_PATIENCE = 30000;

export const post = (path, order) =>
  ask(path, ORDER_PATIENCE, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(order) });
