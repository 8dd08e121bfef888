-- For wrk.py. Arguments: a request with %d for the size and the key, and up to four more for a
-- number that no other request has. Then the order ("random" or "ascending"), the first key, how
-- many keys there are, and the sizes.

local template, order, first, count
local sizes = {}
-- wrk asks for one request that it only inspects.
local sent = -2

function init(args)
  template, order, first, count = args[1], args[2], tonumber(args[3]), tonumber(args[4])
  for i = 5, #args do sizes[i - 4] = tonumber(args[i]) end
end

function request()
  sent = sent + 1
  local key = first + (order == "random" and math.random(count) - 1 or sent % count)
  return template:format(sizes[key % #sizes + 1], key, sent, sent, sent, sent)
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests": %d, "bytes": %d, "seconds": %f, "p99": %f, "longest": %f, "errors":'
      .. ' {"connect": %d, "read": %d, "write": %d, "status": %d, "timeout": %d}}',
    summary.requests, summary.bytes, summary.duration / 1e6,
    latency:percentile(99) / 1e6, latency.max / 1e6,
    errors.connect, errors.read, errors.write, errors.status, errors.timeout))
end
