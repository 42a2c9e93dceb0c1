name: t
streams:
  s:
    timezone: America/New_York
    fields:
      id: int
      ns: timestamp
      ms: timestamp
      zoned: timestamp
      wall: timestamp
      due: date
