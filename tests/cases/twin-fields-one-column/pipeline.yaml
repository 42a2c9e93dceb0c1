name: t
streams:
  s:
    fields:
      e: text
      event_time: {type: text, from: [E]}
      p: float
