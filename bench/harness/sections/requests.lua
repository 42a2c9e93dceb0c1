-- For wrk. With a file as its argument it posts the file's lines in turn, and without one it sends a GET.
local prepared, sent = {}, 0

function init(arguments)
  if arguments[1] then
    for line in io.lines(arguments[1]) do
      table.insert(prepared, wrk.format("POST", nil, { ["Content-Type"] = "application/json" }, line))
    end
  else
    prepared[1] = wrk.format("GET")
  end
end

function request()
  sent = sent + 1
  return prepared[sent % #prepared + 1]
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format(
    '{"requests": %d, "seconds": %f, "errors": %d, "p95_seconds": %f}\n',
    summary.requests,
    summary.duration / 1e6,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout,
    latency:percentile(95) / 1e6
  ))
end
