name: t
streams:
  s:
    fields:
      id: int
      born: date
      ms: timestamp
      us: timestamp
      ns: timestamp
      zoned: timestamp
